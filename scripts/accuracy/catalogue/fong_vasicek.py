"""The next day's 3-month Treasury yield, scored on the second half. The baselines know the tick too."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter, fit
from scripts.accuracy.catalogue import Row
from scripts.accuracy.catalogue._variances import GAIN, log_scores, moving, second_half

NAME, DATA = "fong_vasicek", "3-month Treasury, 2006-23"
ROUNDING = 0.01**2 / 6


def rows(folder: Path) -> Iterator[Row]:
    rates = pd.read_csv(folder / "yields/us_treasury_daily.csv").m3.dropna().to_numpy()
    changes = np.diff(rates)[:, None]
    constant, ewma = (
        log_scores(changes, np.maximum(moving(changes, decay), ROUNDING)) for decay in (1, 0.94)
    )

    def row(how: str, measure: str, scores: np.ndarray) -> Row:
        gain, theirs = second_half(scores - constant), second_half(ewma - constant)
        return Row(f"{DATA}, {how}", measure, gain, "EWMA, 0.94", theirs, True)

    fitted = fit(NAME, rates[: len(rates) // 2]).params
    for how, parameters in (("defaults", {}), ("fitted on 1990-2006", fitted), ("`ekf`", {"filter": "ekf"})):
        yield row(how, GAIN, Filter(NAME, **parameters).run(rates)["loglik"][1:])
    variances = np.nan_to_num(Filter(NAME).run(rates)["forecast_sd"][:-1] ** 2, nan=1)
    yield row(
        "defaults", "The same, for a normal with `forecast_sd`", log_scores(changes, variances[:, None, None])
    )
