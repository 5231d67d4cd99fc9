"""Live recession calls against the NBER's dates, and growth a quarter ahead. All with the defaults."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter
from scripts.accuracy.catalogue import Row

SKIPPED = 20  # quarters, in which the forecasts are not scored


def rows(folder: Path) -> Iterator[Row]:
    gnp, data = pd.read_csv(folder / "macro/hamilton_gnp.csv"), "US GNP, 1951-1984"
    chance = pd.Series(Filter("business_cycle").run(gnp["growth"].to_numpy())["p_recession"])
    two_falls, known = (gnp["growth"] < 0) & (gnp["growth"].shift() < 0), chance.notna()
    ours, rule = (100 * (called != gnp["recession"])[known].mean() for called in (chance > 0.5, two_falls))
    yield Row(data, "Quarters called wrongly, %", ours, "two falls in a row", rule)
    ours, rule = (((called - gnp["recession"]) ** 2)[known].mean() for called in (chance, two_falls))
    yield Row(data, "Brier score of `p_recession`", ours, "two falls in a row", rule)
    gdp = pd.read_csv(folder / "macro/us_macro_quarterly.csv")["realgdp"].to_numpy()
    for name, growth in [(data, gnp["growth"].to_numpy()), ("US GDP, 1959-2009", 100 * np.diff(np.log(gdp)))]:
        forecasts, scored = Filter("business_cycle").run(growth)["forecast"], range(SKIPPED, len(growth))
        ar = [np.polyval(np.polyfit(growth[: t - 1], growth[1:t], 1), growth[t - 1]) for t in scored]
        ours, rule = (
            np.sqrt(np.mean((growth[SKIPPED:] - each) ** 2)) for each in (forecasts[SKIPPED - 1 : -1], ar)
        )
        yield Row(name, "RMSE of growth a quarter ahead, %", ours, "AR(1), refitted each quarter", rule)
