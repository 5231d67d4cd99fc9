"""`inflation` on US quarters from 1985 to 2009. A fit sees only 1959 to 1984.

The trend is scored as a forecast of mean inflation over the next four quarters, beside the mean
of the last four (Atkeson and Ohanian 2001).
"""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from driftline import Filter, fit
from scripts.accuracy.catalogue import Row


def rows(folder: Path) -> Iterator[Row]:
    table = pd.read_csv(folder / "macro/us_macro_quarterly.csv")[
        1:
    ].reset_index()  # the first rate is unknown
    readings, later = pd.DataFrame({"inflation": table.infl, "gdp": table.realgdp}), table.year >= 1985
    past = table.infl.rolling(4).mean()
    targets = {"forecast": ("next quarter", table.infl.shift(-1)), "trend": ("next year", past.shift(-4))}
    for way, parameters in {"defaults": {}, "fitted": fit("inflation", readings[~later]).params}.items():
        result = Filter("inflation", **parameters).run(readings)
        for output, (when, target) in targets.items():
            ours, naive = (((target - each)[later] ** 2).mean() ** 0.5 for each in (result[output], past))
            yield Row("US inflation", f"RMSE, {when}, {way}", ours, "last year's mean", naive)
