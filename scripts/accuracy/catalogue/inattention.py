"""`inattention` on US quarters, 1964 to 2009: does spending follow income as sluggishly as it says?

Wealth is not observed, so the signal is disposable income valued as a perpetuity at 1% a quarter.
The growth of planned consumption is scored against that of actual consumption, which the filter
never sees. Nothing is fitted.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter
from scripts.accuracy.catalogue import Row

INTEREST, SETTLING = 0.01, 20


def rows(folder: Path) -> Iterator[Row]:
    table = pd.read_csv(folder / "macro/us_macro_quarterly.csv")
    result = Filter("inattention", interest=INTEREST).run({"signal": table.realdpi / INTEREST})
    actual, planned, income = (
        100 * np.log(pd.Series(each)).diff()
        for each in (table.realcons, result["planned_consumption"], table.realdpi)
    )

    def error(growth: pd.Series) -> float:
        return float(((actual - growth)[SETTLING:] ** 2).mean() ** 0.5)

    for name, baseline in {
        "income's growth": income,
        "mean so far": actual.expanding().mean().shift(),
    }.items():
        yield Row("US consumption", "RMSE of growth, %", error(planned), name, error(baseline))
