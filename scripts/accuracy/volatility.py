"""One-step scores of `volatility` on daily prices: `python -m scripts.accuracy.volatility DATA`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import nasdaq, wti

from driftline import Filter

SKIPPED = 500  # returns
SEEDS = range(10)
LEARNERS = ({"learning": name, "particles": 512} for name in ("storvik", "particle_learning", "em"))
SETTINGS = ({}, {"calibrate": False}, {"filter": "auxiliary"}, *LEARNERS, {"leverage": False})
CHOICES = [*(("volatility", each) for each in SETTINGS), ("jump_volatility", {})]
PEERS = {
    "GJR-GARCH-t": {"dist": "t"},
    "EGARCH": {"vol": "EGARCH", "dist": "skewt"},
    "TARCH": {"power": 1.0, "dist": "skewt"},
}


def read_returns(folder):
    stocks = pd.read_csv(folder / "stocks_daily.csv", index_col="date")
    prices = {
        "S&P 500, 1999-2018": pd.read_csv(folder / "sp500_daily.csv").close,
        "S&P 500, 1990-2022": stocks.pop("SP500"),
        "NASDAQ": nasdaq.load()["Adj Close"],
        "WTI oil": wti.load().dropna().iloc[:, 0],
        **stocks,
        "Pound, 1997-99": pd.read_csv(folder / "gbpusd_1997_1999.csv").gbp_per_usd,
    }
    returns = {name: np.diff(np.log(each)) for name, each in prices.items()}
    return returns | {"Pound, 1981-85": pd.read_csv(folder / "gbpusd_1981_1985.csv").ret.to_numpy() / 100}


def in_hindsight(returns, settings):
    model = arch_model(100 * returns, o=1, **settings)
    fit, law = model.fit(disp="off", options={"maxiter": 1000}), model.distribution
    shape, variances = fit.params.to_numpy()[-law.num_params :], fit.conditional_volatility**2
    return law.loglikelihood(shape, fit.resid, variances, individual=True)[SKIPPED:].mean() + np.log(100)


def live(returns, name="volatility", **settings):
    """For each seed: the mean score, the share of breaches, and their mean over the expected shortfall's."""
    rows, later = [], returns[SKIPPED:]
    for seed in SEEDS:
        run = Filter(name, **settings, seed=seed).run({"log_return": returns})
        quantile, shortfall = (run[each][SKIPPED - 1 : -1] for each in ("forecast_q01", "expected_shortfall"))
        breached = later < quantile
        depth = later[breached].sum() / shortfall[breached].sum() if breached.any() else np.nan
        rows.append((run["loglik"][SKIPPED:].mean(), breached.mean(), depth))
    return np.transpose(rows)


def show(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def by_series(series):
    show("Series", "`volatility`", "Range over seeds", *PEERS, "Breached", "Depth")
    show(*["---"] * (5 + len(PEERS)))
    for name, returns in series.items():
        scores, breached, depth = live(returns)
        ours = f"{scores[0]:.4f}", f"{scores.min():.4f} to {scores.max():.4f}"
        theirs = (f"{in_hindsight(returns, settings):.4f}" for settings in PEERS.values())
        show(name, *ours, *theirs, f"{breached[0]:.2%}", f"{depth[0]:.2f}")


def by_settings(returns):
    show("Model", "Mean `loglik`", "Range over seeds", "`forecast_q01` breached")
    show(*["---"] * 4)
    for name, choice in CHOICES:
        scores, breached, _ = live(returns, name, **choice)
        label = " ".join([name, *(f"{setting}={str(value).lower()}" for setting, value in choice.items())])
        spans = f"{scores.min():.4f} to {scores.max():.4f}", f"{breached.min():.2%} to {breached.max():.2%}"
        show(f"`{label}`", f"{scores[0]:.4f}", *spans)


if __name__ == "__main__":
    series = read_returns(Path(sys.argv[1], "markets"))
    by_series(series)
    print()
    by_settings(series["S&P 500, 1999-2018"])
