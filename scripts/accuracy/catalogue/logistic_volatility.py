"""The density of the next day's return, scored on the second half of each series."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from driftline import Filter, fit
from scripts.accuracy.catalogue import Row
from scripts.accuracy.catalogue._variances import GAIN, log_scores, moving, second_half

NAME = "logistic_volatility"


def row(data: str, returns: np.ndarray, **parameters: Any) -> Row:
    constant, ewma = (log_scores(returns[:, None], moving(returns[:, None], decay)) for decay in (1, 0.94))
    ours = Filter(NAME, **parameters).run({"log_return": returns})["loglik"]
    return Row(data, GAIN, second_half(ours - constant), "EWMA, 0.94", second_half(ewma - constant), True)


def rows(folder: Path) -> Iterator[Row]:
    index = np.diff(np.log(pd.read_csv(folder / "markets/sp500_daily.csv").close))
    found = fit(NAME, {"log_return": index[: len(index) // 2]})
    yield row("S&P 500, 2009-18, defaults", index)
    yield row("S&P 500, 2009-18, fitted on 1999-2008", index, **found.params)
    early = pd.read_csv(folder / "markets/gbpusd_1981_1985.csv").ret.to_numpy() / 100
    late = np.diff(np.log(pd.read_csv(folder / "markets/gbpusd_1997_1999.csv").gbp_per_usd))
    yield row("Pound, 1983-85, defaults", early)
    yield row("Pound, 1998-99, defaults", late)
