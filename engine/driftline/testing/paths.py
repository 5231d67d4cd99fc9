"""Forecast paths: they start from the published forecast, change nothing, and are calibrated further on."""

import warnings

import numpy as np
from scipy import stats

from driftline.api import Filter
from driftline.declare import Model, Target
from driftline.numerics.jit import Array
from driftline.settings import given_settings
from driftline.testing.accuracy import STANDARD_ERRORS
from driftline.testing.contract import require
from driftline.testing.feeds import Table, rows_of, simulate

SERIES, WARMUP, HORIZON, ORIGINS = 30, 150, 12, 3
INTERVAL = 90
# A band may be a normal one around a law that is not, and parameters are still being learned.
FEWEST_MISSES, MOST_MISSES = 0.02, 0.2


def paths(model: Model) -> str | None:
    if not model.targets():
        return "no output looks a step ahead"
    table, truth = simulate(model, SERIES, WARMUP + ORIGINS * HORIZON)
    live, known, misses = Filter(model), truth | table, []
    published = live.run(rows_of(table, slice(WARMUP * SERIES))).estimates
    if model.targets()[0].ahead and getattr(model, "horizon", 1) == 1 and not model.covariate_columns:
        _require_same_start(model, live, published)
    for start in WARMUP + HORIZON * np.arange(ORIGINS):
        coming, before = slice(start * SERIES, (start + HORIZON) * SERIES), live.snapshot()
        found = _bands(model, live, rows_of(table, coming) if model.covariate_columns else None)
        require(live.snapshot() == before, "a forecast changes the state")
        for target, (_, lo, hi) in found:
            require(np.mean(lo <= hi) > 0.9, f"the path of `{target.name}` is null, or has `lo` above `hi`")
            if target.name in known:
                outcomes = known[target.name][coming].reshape(HORIZON, SERIES)
                misses.append(np.where(np.isnan(outcomes + lo), np.nan, (outcomes < lo) | (outcomes > hi)))
        live.run(rows_of(table, coming))
    if not misses:
        return "the simulator gives nothing that is forecast"
    for steps in np.split(np.arange(HORIZON), 2):
        _require_share(np.array(misses)[:, steps], f"steps {steps[0] + 1} to {steps[-1] + 1}")
    return None


def _bands(model: Model, live: Filter, future: Table | None) -> list[tuple[Target, Array]]:
    """Each target that has a path, with its forecast, lo and hi (3, steps, series)."""
    with warnings.catch_warnings(action="ignore"):  # a key that has just started again is skipped
        found = live.forecast(HORIZON, interval=INTERVAL, future=future)
    pairs = []
    for target in model.targets():
        own = found["target"] == target.name if "target" in found.estimates else slice(None)
        if series := [int(key.removeprefix("k")) for key in found["key"][own][::HORIZON]]:
            bands = np.full((3, HORIZON, SERIES), np.nan)
            bands[:, :, series] = [
                found[name][own].reshape(-1, HORIZON).T for name in ("forecast", "lo", "hi")
            ]
            pairs.append((target, bands))
    return pairs


def _require_same_start(model: Model, live: Filter, published: Table) -> None:
    """Also under another `horizon`, where the first step must be worked out afresh."""
    if "horizon" in type(model).model_fields:
        state, live = live.snapshot(), Filter(model.parse(given_settings(model) | {"horizon": 2}))
        live.restore(state)
    for target, (forecast, lo, hi) in _bands(model, live, None):
        # Parameters may have been learned since, which matters less than a step does.
        allowed = abs(forecast[1] - forecast[0]) / 2 + 0.02 * (hi - lo)[0]
        require(
            np.nanmedian(abs(forecast[0] - published[target.output][-SERIES:]) - allowed) <= 0,
            f"a missing reading at a repeated time moves `{target.output}`",
        )


def _require_share(misses: Array, when: str) -> None:
    """Of misses (paths, steps, series). The series are independent, which gives the standard error."""
    shares = np.nanmean(misses, axis=(0, 1))
    share, margin = shares.mean(), STANDARD_ERRORS * stats.sem(shares)
    require(
        FEWEST_MISSES - margin <= share <= MOST_MISSES + margin,
        f"{share:.0%} of the outcomes at {when} fall outside the {INTERVAL}% interval",
    )
