"""The next day's returns of ten stocks, with default settings, scored on the second half."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter
from scripts.accuracy.catalogue import Row
from scripts.accuracy.catalogue._variances import GAIN, log_scores, moving, second_half

DATA = "Ten US stocks, 2006-22, defaults"


def rows(folder: Path) -> Iterator[Row]:
    prices = pd.read_csv(folder / "markets/stocks_daily.csv").drop(columns=["date", "SP500"])
    returns = np.diff(np.log(prices), axis=0)
    ours = Filter("factor_volatility", series=list(prices)).run(prices)
    constant = moving(returns, 1)
    floor = log_scores(returns, constant)
    gain = second_half(ours["loglik"][1:] - floor)
    for baseline, dof in (("EWMA covariance, 0.99", 1e8), ("The same with t(8) shocks", 8)):
        theirs = log_scores(returns, moving(returns, 0.99), dof)
        yield Row(DATA, f"Joint {GAIN.lower()}", gain, baseline, second_half(theirs - floor), True)

    def alone(variances: np.ndarray) -> float:
        return second_half(-(np.log(variances) + returns**2 / variances).mean(axis=1) / 2)

    variances = np.column_stack(
        [ours[f"{name}_volatility"] ** 2 + ours[f"{name}_volatility_sd"] ** 2 for name in prices]
    )
    flat, ewma = (alone(np.diagonal(each, axis1=1, axis2=2)) for each in (constant, moving(returns, 0.94)))
    measure = f"Each stock's normal {GAIN.lower()}"
    yield Row(DATA, measure, alone(variances[:-1]) - flat, "Its own EWMA, 0.94", ewma - flat, True)
