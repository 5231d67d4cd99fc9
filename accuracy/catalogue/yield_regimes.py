"""Yields one step ahead, with the parameters learned on line, against the random walk."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from accuracy.catalogue import Row
from accuracy.catalogue.nelson_siegel import DAILY, MONTHLY, errors


def rows(folder: Path) -> Iterator[Row]:
    for name, data, since in [
        (DAILY, "US Treasury, daily, 1991-2023", "1991"),
        (MONTHLY, "US zero-coupon, monthly, 1977-2000", "1977"),
    ]:
        curves = pd.read_csv(folder / name)
        for kind in ("levels", "differenced"):
            ours, walk = errors("yield_regimes", curves, since, differenced=kind == "differenced")
            yield Row(f"{data}; {kind}", "RMSE 1 step ahead, basis points", ours, "random walk", walk)
