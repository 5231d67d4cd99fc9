"""One-step scores on the S&P 500: `python -m accuracy.volatility DATA`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model

from driftline import Filter

SKIPPED_RETURNS = 500
SEEDS = range(10)
CHOICES = ({}, {"filter": "auxiliary"}, {"learning": "storvik"}, {"leverage": False})

prices = pd.read_csv(Path(sys.argv[1], "markets/sp500_daily.csv"))
print("| Settings | Mean `loglik` | Range over seeds | `forecast_q01` breached |\n| --- | --- | --- | --- |")
for choice in CHOICES:
    runs = [Filter("volatility", **choice, seed=seed).run(prices, map={"price": "close"}) for seed in SEEDS]
    scores = [run["loglik"][SKIPPED_RETURNS + 1 :].mean() for run in runs]
    breached = np.mean(
        runs[0]["log_return"][SKIPPED_RETURNS + 1 :] < runs[0]["forecast_q01"][SKIPPED_RETURNS:-1]
    )
    label = ", ".join(f"`{name}={str(value).lower()}`" for name, value in choice.items()) or "Defaults"
    print(f"| {label} | {scores[0]:.4f} | {min(scores):.4f} to {max(scores):.4f} | {breached:.2%} |")

percent = 100 * np.diff(np.log(prices.close))
for label, asymmetry in (("GARCH-t", 0), ("GJR-GARCH-t", 1)):
    model = arch_model(percent, o=asymmetry, dist="t")
    fit = model.fit(disp="off")
    each = model.distribution.loglikelihood(
        [fit.params["nu"]], fit.resid, fit.conditional_volatility**2, individual=True
    )
    print(f"| {label}, fitted in hindsight | {each[SKIPPED_RETURNS:].mean() + np.log(100):.4f} | | |")
