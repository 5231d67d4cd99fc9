"""The last few hours of glucose, and the features of them from which forecasts are made."""

import math

from driftline.models.health.glucose.feed import DAY, FRESH
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of

SPACING = 3.9  # minutes between kept readings, at least; the sampling rate then does not matter
KEPT = 32
LAGS = (0.0, 5.0, 10.0, 15.0, 20.0, 30.0, 45.0, 60.0, 90.0, 120.0)
STEEPEST = 8.0  # mg/dL a minute; anything faster is the sensor, not the blood
CONSTANT = 9  # the feature that is always 1
HARMONICS = 4
SHARED = 25  # features whose weights are much the same for everyone; the time of day follows them
FEATURES = SHARED + 2 * HARMONICS

HISTORY = layout_of(
    {"times": ("f8", (KEPT,)), "values": ("f8", (KEPT,)), "count": "i8", "seen": "f8"}
    | dict.fromkeys(("average", "roughness", "activity"), "f8")
)


@kernel
def value_at(history: Record, time: float, later_time: float, later: float) -> tuple[float, float]:
    """Glucose at `time`, and the gap that was interpolated across. (later_time, later) is the present."""
    for i in range(history.count):
        if history.times[i] <= time and history.times[i] < later_time:
            gap = later_time - history.times[i]
            return later + (history.values[i] - later) * (later_time - time) / gap, gap
        later_time, later = history.times[i], history.values[i]
    return later, math.inf


@kernel
def _slope(history: Record, now: float, value: float, recent: float, old: float) -> float:
    change = value_at(history, now - recent, now, value)[0] - value_at(history, now - old, now, value)[0]
    return min(max(change / (old - recent), -STEEPEST), STEEPEST)


@kernel
def remember(history: Record, now: float, value: float) -> bool:
    """Keep this reading, newest first, unless it follows the last too closely."""
    if history.count and now - history.times[0] < SPACING:
        return False
    if history.seen == 0:
        history.roughness, history.activity = 0.6, 0.8
    if history.count and now - history.times[0] <= FRESH:
        latest = _slope(history, now, value, 0.0, 5.0)
        history.roughness += (abs(latest - _slope(history, now, value, 5.0, 10.0)) - history.roughness) / 6
        history.activity += (abs(latest) - history.activity) / 24
    history.seen = min(history.seen + 1, 288.0)
    history.average += (value - history.average) / history.seen
    _put(history, 0, now, value)
    return True


@kernel
def insert(history: Record, time: float, value: float) -> bool:
    """Keep an earlier reading in its place, if it fills a gap."""
    place = 0
    for i in range(history.count):
        if abs(history.times[i] - time) < SPACING:
            return False
        place += history.times[i] > time
    if place == KEPT:
        return False
    _put(history, place, time, value)
    return True


@kernel
def _put(history: Record, place: int, time: float, value: float) -> None:
    history.count = min(history.count + 1, KEPT)
    for i in range(history.count - 1, place, -1):
        history.times[i], history.values[i] = history.times[i - 1], history.values[i - 1]
    history.times[place], history.values[place] = time, value


@kernel
def describe(history: Record, now: float, value: float, x: Array) -> None:
    """x (FEATURES,) ← slopes, level, their products with each other and with noise, and time of day."""
    for i in range(len(LAGS) - 1):
        x[i] = _slope(history, now, value, LAGS[i], LAGS[i + 1])
    short, long = (x[0] + x[1]) / 2, _slope(history, now, value, 0.0, 30.0)
    level, rough = math.log(value / 140), history.roughness / (history.roughness + 0.6) - 0.5
    x[CONSTANT], x[10], x[11], x[12] = 1.0, level, level * level, (value - history.average) / 50
    # Rises and falls do not persist alike, nor do steep and gentle ones.
    x[13], x[14], x[15], x[16] = abs(short), abs(long), math.tanh(x[0]), 2 * math.tanh(short / 2)
    x[17], x[18], x[19] = level * x[0], level * long, level * abs(short)
    x[20], x[21], x[22], x[23] = rough, rough * x[0], rough * x[1], rough * long
    x[24] = math.log(history.activity + 0.2)
    for k in range(HARMONICS):
        angle = 2 * math.pi * (k + 1) * (now % DAY) / DAY
        x[SHARED + 2 * k], x[SHARED + 2 * k + 1] = math.sin(angle), math.cos(angle)
