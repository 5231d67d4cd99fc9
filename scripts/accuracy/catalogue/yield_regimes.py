"""Yields one step ahead, with the parameters learned on line, against random walks."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from scipy import stats

from driftline import Filter
from scripts.accuracy.catalogue import Row
from scripts.accuracy.catalogue.nelson_siegel import DAILY, MONTHLY, errors

ROUNDING = 0.005**2  # the floor that the model puts under its own variances


def rows(folder: Path) -> Iterator[Row]:
    for name, data, since in [
        (DAILY, "US Treasury, daily, 1991-2023", "1991"),
        (MONTHLY, "US zero-coupon, monthly, 1977-2000", "1977"),
    ]:
        curves = pd.read_csv(folder / name)
        changes = curves.drop(columns="date").diff()
        variances = (changes**2).ewm(alpha=0.06).mean().shift().clip(lower=ROUNDING)
        theirs = stats.norm.logpdf(changes, scale=variances**0.5)
        # A maturity's first changes, and its first after a gap, are not scored alike by both.
        known = changes.notna().rolling(10).sum() == 10
        scored = (curves["date"] >= since) & (known == curves.drop(columns="date").notna()).all(axis=1)
        scored &= known.any(axis=1)
        ours = Filter("yield_regimes").run(curves)["loglik"][scored].mean()
        ewma = pd.DataFrame(theirs).sum(axis=1)[scored].mean()
        yield Row(f"{data}; changes", "Mean `loglik`", ours, "random walks, EWMA 0.94", ewma, True)
        ours, walk = errors("yield_regimes", curves, since, differenced=False)
        yield Row(f"{data}; levels", "RMSE 1 step ahead, basis points", ours, "random walk", walk)
