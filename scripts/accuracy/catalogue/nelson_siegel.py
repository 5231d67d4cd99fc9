"""Forecasts of yields against the random walk. The error is pooled over the maturities that are read."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from driftline import Filter, fit
from scripts.accuracy.catalogue import Row

DAILY, MONTHLY = "yields/us_treasury_daily.csv", "yields/diebold_li_monthly.csv"


def errors(model: str, curves: pd.DataFrame, since: str, **parameters: Any) -> tuple[float, float]:
    """The root mean square errors, in basis points, of the model and of the random walk."""
    result, horizon = Filter(model, **parameters).run(curves), parameters.get("horizon", 1)
    names = [name for name in curves if f"forecast_{name}" in result.estimates]
    forecasts = pd.DataFrame({name: result[f"forecast_{name}"] for name in names})
    ours, walk = (
        (curves[names] - each.shift(horizon))[curves["date"] >= since] for each in (forecasts, curves[names])
    )
    both = (ours.notna() & walk.notna()).to_numpy()
    model_error, walk_error = (100 * np.sqrt(np.mean(each.to_numpy()[both] ** 2)) for each in (ours, walk))
    return model_error, walk_error


def rows(folder: Path) -> Iterator[Row]:
    daily, monthly = (pd.read_csv(folder / name) for name in (DAILY, MONTHLY))
    early = monthly[monthly["date"] < "1994"]
    fitted = fit("nelson_siegel", early, params={"regimes": 1}, free=["persistence", "drift"]).params
    for data, measure, curves, since, parameters in [
        ("US Treasury, daily, 1991-2023", "1 day ahead", daily, "1991", {}),
        ("US Treasury, daily, 1991-2023", "21 days ahead", daily, "1991", {"horizon": 21}),
        ("US zero-coupon, monthly, 1994-2000", "1 month ahead", monthly, "1994", {}),
        (
            "The same; one regime fitted to 1972-1993",
            "12 months ahead",
            monthly,
            "1994",
            fitted | {"horizon": 12},
        ),
    ]:
        ours, walk = errors("nelson_siegel", curves, since, **parameters)
        yield Row(data, f"RMSE {measure}, basis points", ours, "random walk", walk)
