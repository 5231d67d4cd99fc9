"""`present_value` on Shiller's Decembers, scored from 1946 to 2022. A fit sees only 1871 to 1945.

The defaults were estimated on 1947 to 2009, so their rows are not out of sample.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter, fit
from scripts.accuracy.catalogue import Row


def rows(folder: Path) -> Iterator[Row]:
    table = pd.read_csv(folder / "markets/shiller_sp500_monthly.csv", parse_dates=["date"])
    table = table[(table.date.dt.month == 12) & table.dividend.notna()].reset_index()
    readings, later = table[["dividend", "price"]], table.date.dt.year > 1945
    outcomes = {
        "return": np.log((table.price + table.dividend) / table.price.shift()),
        "growth": np.log(table.dividend).diff(),
    }
    for way, parameters in {"defaults": {}, "fitted": fit("present_value", readings[~later]).params}.items():
        result = Filter("present_value", **parameters).run(readings)
        for name, outcome in outcomes.items():
            forecasts = pd.Series(result[f"expected_{name}"]), outcome.expanding().mean()
            ours, naive = (((outcome - each.shift())[later] ** 2).mean() ** 0.5 for each in forecasts)
            yield Row("S&P 500", f"RMSE, next year's {name}, {way}", ours, "mean so far", naive)
