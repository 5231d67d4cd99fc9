"""What every variant does with a row: check it, keep time, follow the sensor, count time in range.

Kernels work in mg/dL and minutes; `c.unit` is mg/dL per unit of the user's.
"""

import math

from driftline.declare import OK, Tick
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of

HORIZONS = (15, 30, 60)  # minutes
Z90 = 1.6448536269514722
DAY = 1440.0
FRESH = 20.0  # minutes for which a sensor reading speaks for the present
STALE = 60.0  # minutes of silence after which there is no estimate
WARM_UP_GAP = 120.0  # a new sensor is silent for at least this long
LONGEST_WEAR = 15 * DAY
RANGE_MEMORY = 14 * DAY
RECOVERY = 14.0  # minutes back in range that end an excursion: the consensus's 15, give or take a clock

LOWEST, HIGHEST = 10.0, 1000.0  # mg/dL; beyond these no device reports a number
METER_FLOOR, MMOL_CEILING = 20.0, 35.0  # between these a number makes sense in either unit
UNSURE = -0.5  # the `flag` of a number that is either `Low` or an error code
LEAST_CURRENT, MOST_CURRENT = 0.1, 1000.0  # nA

LOOKS_LIKE_MMOL, LOOKS_LIKE_MG, IMPOSSIBLE, BAD_CURRENT, NEEDS_CURRENT, ERROR_CODE = range(1, 7)
REFUSALS = {
    LOOKS_LIKE_MMOL: 'glucose or fingerstick is too small for mg/dL; if it is in mmol/L, set unit = "mmol/L"',
    LOOKS_LIKE_MG: 'glucose or fingerstick is too large for mmol/L; if it is in mg/dL, set unit = "mg/dL"',
    IMPOSSIBLE: "glucose or fingerstick is outside what any device reports, in either unit",
    BAD_CURRENT: f"isig should be from {LEAST_CURRENT:g} to {MOST_CURRENT:g} nA",
    NEEDS_CURRENT: 'this variant needs isig and fingerstick; for glucose readings set variant = "adaptive"',
    ERROR_CODE: "a value under 39 mg/dL that follows no fall is taken for a sensor error code, not a reading",
}
SAME_SENSOR, INFERRED, DECLARED = range(3)

EXCURSION = layout_of({"furthest": "f8", "time": "f8"})  # mg/dL, and 0 while there is none
FEED = layout_of(
    dict.fromkeys(("clock", "heard", "inserted", "label", "reading", "counted"), "f8")
    | dict.fromkeys(("has_signal", "has_label"), "i8")
    | {"minutes": ("f8", (3,)), "under": EXCURSION, "over": EXCURSION}
)


@kernel
def check_glucose(c: Record, feed: Record, value: float) -> int:
    """OK, or why `value` is refused. A number that may be a true low is given the benefit of the doubt."""
    if math.isnan(value):
        return OK
    if value < LOWEST / 18 or value > HIGHEST:
        return IMPOSSIBLE
    if c.unit != 1:
        return LOOKS_LIKE_MG if value > MMOL_CEILING else OK
    if value < METER_FLOOR:
        return OK if value >= LOWEST and 0 < feed.reading < c.low else LOOKS_LIKE_MMOL
    return LOOKS_LIKE_MMOL if value < MMOL_CEILING and value % 1 != 0 and feed.reading == 0 else OK


@kernel
def screen(c: Record, feed: Record, signal: float, raw: bool, stick: float) -> tuple[int, float, float]:
    """The row's status, signal and fingerstick. A bad value beside an urgent low is only dropped."""
    stick_status = check_glucose(c, feed, stick)
    if raw:
        signal_status = BAD_CURRENT if signal < LEAST_CURRENT or signal > MOST_CURRENT else OK
    else:
        signal_status = check_glucose(c, feed, signal)
    if signal_status != OK and stick_status == OK and stick < c.urgent_low:
        return OK, math.nan, stick
    if stick_status != OK and signal_status == OK and not raw and signal < c.urgent_low:
        return OK, signal, math.nan
    return signal_status if signal_status != OK else stick_status, signal, stick


@kernel
def silence(feed: Record) -> float:
    """Minutes since the sensor last spoke."""
    return feed.clock - feed.heard if feed.has_signal else math.inf


@kernel
def advance(c: Record, feed: Record, tick: Tick, signal: float, label: float) -> int:
    """Move the clock, and say whether the sensor is a new one."""
    feed.clock += 0.0 if tick.first else tick.dt * c.step_minutes
    change = SAME_SENSOR
    if not math.isnan(signal) and silence(feed) >= (LONGEST_WEAR if feed.has_label else WARM_UP_GAP):
        change = INFERRED
    if not math.isnan(label):
        if feed.has_label and label != feed.label:
            change, feed.has_signal = DECLARED, 0
        feed.label, feed.has_label = label, 1
    if change != SAME_SENSOR:
        feed.inserted = feed.clock
    if not math.isnan(signal):
        feed.heard, feed.has_signal = feed.clock, 1
    return change


@kernel
def sensor_age(feed: Record) -> float:
    """In days."""
    return float(min(feed.clock - feed.inserted, LONGEST_WEAR) / DAY)


@kernel
def finish(c: Record, feed: Record, sensed: float, stick: float, out: Record) -> None:
    """Put `out` in the user's unit, and add what was measured: `sensed` and `stick` are in that unit."""
    out.glucose /= c.unit
    out.glucose_sd /= c.unit
    out.glucose_before /= c.unit
    out.rate /= c.unit
    for horizon in range(len(HORIZONS)):
        out.forecast[horizon] /= c.unit
        out.forecast_lo[horizon] /= c.unit
        out.forecast_hi[horizon] /= c.unit
    out.reading = stick if math.isnan(sensed) or stick < sensed else sensed
    if not math.isnan(out.reading):
        feed.reading = out.reading * c.unit
        out.nadir = _furthest(c, feed.under, feed.clock, out.reading, c.low, -1.0)
        out.peak = _furthest(c, feed.over, feed.clock, out.reading, c.high, 1.0)
    if not math.isnan(sensed):
        _count(c, feed, sensed)
    total = feed.minutes[0] + feed.minutes[1] + feed.minutes[2]
    for band in range(3 if total > 0 else 0):
        out.ranges[band] = feed.minutes[band] / total


@kernel
def _furthest(c: Record, excursion: Record, now: float, value: float, limit: float, side: float) -> float:
    """The most extreme reading of the excursion on this `side` of `limit`; or `value`, if there is none."""
    if side * (value - limit) > 0:
        excursion.time = now
        if excursion.furthest == 0 or side * (value * c.unit - excursion.furthest) > 0:
            excursion.furthest = value * c.unit
    elif now - excursion.time >= RECOVERY:
        excursion.furthest = 0.0
    return float(excursion.furthest / c.unit if excursion.furthest > 0 else value)


@kernel
def _count(c: Record, feed: Record, sensed: float) -> None:
    """Credit the time since the last reading to this one's range; a gap counts as one step."""
    elapsed = feed.clock - feed.counted
    known = elapsed <= FRESH and feed.minutes[0] + feed.minutes[1] + feed.minutes[2] > 0
    for band in range(3):
        feed.minutes[band] *= math.exp(-elapsed / RANGE_MEMORY)
    feed.minutes[0 if sensed < c.low else 2 if sensed > c.high else 1] += elapsed if known else c.step_minutes
    feed.counted = feed.clock
