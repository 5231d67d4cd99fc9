"""`arma` one step ahead, over the second half of each series. A fit sees only the first half."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter, fit
from scripts.accuracy.catalogue import Row

SERIES = {
    "Nile": ("macro/nile.csv", "volume"),
    "US unemployment": ("macro/us_macro_quarterly.csv", "unemp"),
    "NAB machine": ("changepoints/nab_machine_temperature_system_failure.csv", "value"),
}


def error(values: np.ndarray, forecasts: np.ndarray) -> float:
    return float(np.sqrt(np.mean((values[1:] - forecasts[:-1])[len(values) // 2 :] ** 2)))


def rows(folder: Path) -> Iterator[Row]:
    for name, (file, column) in SERIES.items():
        values = pd.read_csv(folder / file)[column].to_numpy(float)
        ways = {"learned on line": {}}
        if name == "US unemployment":
            ways["fitted"] = fit("arma", values[: len(values) // 2]).params
        for way, parameters in ways.items():
            score = error(values, Filter("arma", **parameters).run(values)["forecast"])
            yield Row(name, f"RMSE, {way}", score, "last value", error(values, values))
