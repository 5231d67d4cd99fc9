"""Forecast paths: they start from the published forecast, change nothing, and are calibrated further on."""

import numpy as np
from scipy import stats

from driftline.api import Filter
from driftline.declare import Model
from driftline.numerics.jit import Array
from driftline.testing.accuracy import STANDARD_ERRORS
from driftline.testing.contract import require
from driftline.testing.feeds import rows_of, simulate

SERIES, WARMUP, HORIZON, ORIGINS = 30, 150, 12, 3
INTERVAL = 90
# A band may be a normal one around a law that is not, and parameters are still being learned.
FEWEST_MISSES, MOST_MISSES = 0.02, 0.2


def paths(model: Model) -> str | None:
    if not model.targets():
        return "no output looks a step ahead"
    table, truth = simulate(model, SERIES, WARMUP + ORIGINS * HORIZON)
    live, known = Filter(model), truth | table
    latest, misses = live.run(rows_of(table, slice(WARMUP * SERIES))), []
    for start in WARMUP + HORIZON * np.arange(ORIGINS):
        coming, before = slice(start * SERIES, (start + HORIZON) * SERIES), live.snapshot()
        future = rows_of(table, coming) if model.covariate_columns else None
        found = live.forecast(HORIZON, interval=INTERVAL, future=future)
        require(live.snapshot() == before, "a forecast changes the state")
        for target in model.targets():
            own = found["target"] == target.name if "target" in found.estimates else slice(None)
            forecast, lo, hi = (found[name][own].reshape(-1, HORIZON).T for name in ("forecast", "lo", "hi"))
            if not forecast.size:  # the simulator gives no such series
                continue
            require((lo <= hi).all(), f"the path of `{target.name}` is null, or its `lo` is above its `hi`")
            if target.ahead and getattr(model, "horizon", 1) == 1 and not model.covariate_columns:
                require(
                    np.median(abs(forecast[0] - latest[target.output][-SERIES:]) - 0.02 * (hi - lo)[0]) <= 0,
                    f"a missing reading at a repeated time moves `{target.output}`",
                )
            if target.name in known:
                outcomes = known[target.name][coming].reshape(HORIZON, SERIES)
                misses.append(np.where(np.isnan(outcomes), np.nan, (outcomes < lo) | (outcomes > hi)))
        latest = live.run(rows_of(table, coming))
    if not misses:
        return "the simulator gives nothing that is forecast"
    for steps in np.split(np.arange(HORIZON), 2):
        _require_share(np.array(misses)[:, steps], f"steps {steps[0] + 1} to {steps[-1] + 1}")
    return None


def _require_share(misses: Array, when: str) -> None:
    """Of misses (paths, steps, series). The series are independent, which gives the standard error."""
    shares = np.nanmean(misses, axis=(0, 1))
    share, margin = shares.mean(), STANDARD_ERRORS * stats.sem(shares)
    require(
        FEWEST_MISSES - margin <= share <= MOST_MISSES + margin,
        f"{share:.0%} of the outcomes at {when} fall outside the {INTERVAL}% interval",
    )
