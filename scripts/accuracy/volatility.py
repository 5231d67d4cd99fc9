"""One-step scores on the S&P 500: `python -m scripts.accuracy.volatility DATA`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model

from driftline import Filter

SKIPPED_RETURNS = 500
SEEDS = range(10)
LEARNERS = ({"learning": name, "particles": 512} for name in ("storvik", "particle_learning", "em"))
CHOICES = [("volatility", choice) for choice in ({}, {"filter": "auxiliary"}, *LEARNERS, {"leverage": False})]
CHOICES += [("jump_volatility", {})]

prices = pd.read_csv(Path(sys.argv[1], "markets/sp500_daily.csv"))
print("| Model | Mean `loglik` | Range over seeds | `forecast_q01` breached |\n| --- | --- | --- | --- |")
for name, choice in CHOICES:
    runs = [Filter(name, **choice, seed=seed).run(prices, map={"price": "close"}) for seed in SEEDS]
    scores = [run["loglik"][SKIPPED_RETURNS + 1 :].mean() for run in runs]
    breached = [
        np.mean(run["log_return"][SKIPPED_RETURNS + 1 :] < run["forecast_q01"][SKIPPED_RETURNS:-1])
        for run in runs
    ]
    label = " ".join([name, *(f"{setting}={str(value).lower()}" for setting, value in choice.items())])
    spans = f"{min(scores):.4f} to {max(scores):.4f} | {min(breached):.2%} to {max(breached):.2%}"
    print(f"| `{label}` | {scores[0]:.4f} | {spans} |")

percent = 100 * np.diff(np.log(prices.close))
for label, asymmetry in (("GARCH-t", 0), ("GJR-GARCH-t", 1)):
    model = arch_model(percent, o=asymmetry, dist="t")
    fit = model.fit(disp="off")
    each = model.distribution.loglikelihood(
        [fit.params["nu"]], fit.resid, fit.conditional_volatility**2, individual=True
    )
    print(f"| {label}, fitted in hindsight | {each[SKIPPED_RETURNS:].mean() + np.log(100):.4f} | | |")
