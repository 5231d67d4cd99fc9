"""US inflation, unemployment and the Treasury bill rate a quarter ahead, with the defaults."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from driftline import Filter
from scripts.accuracy.catalogue import Row

VARIABLES = ["infl", "unemp", "tbilrate"]
SKIPPED = 43  # quarters before 1970
DATA = "US inflation, unemployment and bill rate, 1970-2009"


def constant_var(past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the next row, by least squares on two lags."""
    x = np.column_stack([np.ones(len(past) - 1), past[1:], past[:-1]])
    weights = np.linalg.lstsq(x[:-1], past[2:])[0]
    leverage = x[-1] @ np.linalg.solve(x[:-1].T @ x[:-1], x[-1])
    return x[-1] @ weights, (1 + leverage) * np.cov((past[2:] - x[:-1] @ weights).T, ddof=x.shape[1])


def rows(folder: Path) -> Iterator[Row]:
    values = pd.read_csv(folder / "macro/us_macro_quarterly.csv")[VARIABLES].to_numpy()[
        1:
    ]  # no first inflation
    result, later = Filter("tvp_var", variables=VARIABLES).run(values), values[SKIPPED:]
    ours = np.column_stack([result[f"forecast_{name}"] for name in VARIABLES])[SKIPPED - 1 : -1]
    means, covs = zip(*(constant_var(values[:t]) for t in range(SKIPPED, len(values))), strict=True)
    errors = [
        np.sqrt(np.mean((later - each) ** 2, axis=0)) for each in (ours, values[SKIPPED - 1 : -1], means)
    ]
    measure, refitted = (
        "RMSE over the random walk's, mean of the three",
        "constant VAR, refitted each quarter",
    )
    yield Row(DATA, measure, np.mean(errors[0] / errors[1]), "random walk", 1.0)
    yield Row(DATA, measure, np.mean(errors[0] / errors[1]), refitted, np.mean(errors[2] / errors[1]))
    yield Row(DATA, "RMSE of the bill rate, %", errors[0][2], "random walk", errors[1][2])
    scores = [stats.multivariate_normal.logpdf(*each) for each in zip(later, means, covs, strict=True)]
    yield Row(
        DATA, "Mean `loglik`", result["loglik"][SKIPPED:].mean(), refitted, float(np.mean(scores)), True
    )
