"""Forecasts by direct regression on recent history, learned for each person as the outcomes arrive.

    glucose(t + h) − glucose(t) = w_h·x(t) + error        log |error of the log| = v_h·x(t) + noise

The weights start at a population's. The band is the predicted error size times a multiplier for
each side, which is nudged until 5% of outcomes pass it.
"""

import math

from driftline.learning.least_squares import loosen, regress, reset
from driftline.models.health.glucose import features, warning
from driftline.models.health.glucose.features import FEATURES, HISTORY
from driftline.models.health.glucose.feed import FRESH, HORIZONS, Z90
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import copy_matrix, copy_vector, dot

AHEAD = len(HORIZONS)
PRIOR_VARIANCE = 0.002  # of a weight, over the noise's
DRIFT = 1e-4 * PRIOR_VARIANCE  # per reading
TAIL = 0.05
TAIL_LOGIT = math.log((1 - TAIL) / TAIL)
FIRST_MULTIPLIER, NUDGE = 2.4, 0.01
LEAST_ERROR = 0.01  # keeps the log of a perfect forecast's error finite
LEVEL = 0.06  # mg/dL a minute; a slower rise is rounding, or interpolation
WAITING = 18  # forecasts whose hour is not up; they are at least features.SPACING apart

FORECAST = layout_of(
    {"time": "f8", "value": "f8", "x": ("f4", (FEATURES,)), "centre": ("f8", (AHEAD,))}
    | {"size": ("f8", (AHEAD,))}
)
FORECASTER = layout_of(
    {"history": HISTORY, "weights": ("f8", (2 * AHEAD, FEATURES)), "cov": ("f8", (FEATURES, FEATURES))}
    | {"multipliers": ("f8", (AHEAD, 2)), "waiting": (FORECAST, (WAITING,)), "made": "i8", "judged": "i8"}
    | {"risk": warning.RISK}
)
WORK = layout_of(
    {"latest": FORECAST, "x": ("f8", (FEATURES,)), "spread": ("f8", (FEATURES,))}
    | {"targets": ("f8", (2 * AHEAD,))}
)


@kernel
def start(c: Record, forecaster: Record) -> None:
    copy_matrix(c.population, forecaster.weights)
    reset(forecaster.cov, PRIOR_VARIANCE)
    for h in range(AHEAD):
        forecaster.multipliers[h, 0] = forecaster.multipliers[h, 1] = FIRST_MULTIPLIER


@kernel
def break_history(forecaster: Record) -> None:
    """What came before says nothing about what comes next."""
    forecaster.history.count, forecaster.judged = 0, forecaster.made


@kernel
def rescale(forecaster: Record, ratio: float) -> None:
    """Restate the past under a new calibration, so that the jump is not taken for a trend."""
    for i in range(forecaster.history.count):
        forecaster.history.values[i] *= ratio
    for i in range(WAITING):
        forecaster.waiting[i].value *= ratio
        for h in range(AHEAD):
            forecaster.waiting[i].centre[h] *= ratio


@kernel
def observe(c: Record, forecaster: Record, now: float, value: float, work: Record) -> None:
    """Learn from the forecasts whose hour is up, then make work.latest."""
    while forecaster.judged < forecaster.made:
        due = forecaster.waiting[forecaster.judged % WAITING]
        if due.time + HORIZONS[-1] > now:
            break
        _judge(forecaster, due, now, value, work)
        forecaster.judged += 1
    kept = features.remember(forecaster.history, now, value)
    features.describe(forecaster.history, now, value, work.x)
    latest = work.latest
    latest.time, latest.value = now, value
    copy_vector(work.x, latest.x)
    floor, ceiling = min(c.sensor_min * c.unit, value), max(c.sensor_max * c.unit, value)
    for h in range(AHEAD):
        latest.centre[h] = min(max(value + dot(forecaster.weights[h], work.x), floor), ceiling)
        latest.size[h] = min(max(math.exp(dot(forecaster.weights[AHEAD + h], work.x)), LEAST_ERROR), 0.5)
    if kept:
        forecaster.waiting[forecaster.made % WAITING] = latest
        forecaster.made += 1


@kernel
def _judge(forecaster: Record, due: Record, now: float, value: float, work: Record) -> None:
    for h in range(AHEAD):
        outcome, gap = features.value_at(forecaster.history, due.time + HORIZONS[h], now, value)
        if gap > FRESH:
            return
        error = math.log(outcome / due.centre[h])
        work.targets[h], work.targets[AHEAD + h] = outcome - due.value, math.log(abs(error) + LEAST_ERROR)
        for side in range(2):
            multiplier = forecaster.multipliers[h, side]
            passed = (2 * side - 1) * error > multiplier * due.size[h]
            forecaster.multipliers[h, side] = max(multiplier * math.exp(NUDGE * (passed - TAIL)), 1.0)
    copy_vector(due.x, work.x)
    regress(forecaster.weights, forecaster.cov, work.x, work.targets, work.spread)
    loosen(forecaster.cov, DRIFT, PRIOR_VARIANCE)


@kernel
def _chance_below(limit: float, centre: float, down: float, up: float) -> float:
    """From a two-piece logistic in log glucose, whose 5% tails begin `down` and `up` from the centre."""
    distance = math.log(limit / centre)
    return 1 / (1 + math.exp(-TAIL_LOGIT * distance / (down if distance < 0 else up)))


@kernel
def publish(c: Record, forecaster: Record, latest: Record, doubt: float, out: Record) -> None:
    """`doubt` is the variance of log glucose that the history cannot show: of calibration or sources."""
    out.p_low_30 = out.p_high_30 = 0.0
    for h in range(AHEAD):
        centre = latest.centre[h]
        down = math.sqrt((forecaster.multipliers[h, 0] * latest.size[h]) ** 2 + Z90**2 * doubt)
        up = math.sqrt((forecaster.multipliers[h, 1] * latest.size[h]) ** 2 + Z90**2 * doubt)
        out.forecast[h] = centre
        out.forecast_lo[h], out.forecast_hi[h] = centre * math.exp(-down), centre * math.exp(up)
        chance = _chance_below(c.low * c.unit, centre, down, up)
        if h == 0:
            is_low, is_rising = latest.value < c.low * c.unit, latest.x[0] > LEVEL
            out.low_warning = warning.low_warning(forecaster.risk, latest.time, chance, is_low, is_rising)
        if HORIZONS[h] <= 30:
            out.p_low_30 = max(out.p_low_30, chance)
            out.p_high_30 = max(out.p_high_30, 1 - _chance_below(c.high * c.unit, centre, down, up))
