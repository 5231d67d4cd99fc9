"""The quarters that pass between readings: by `step` if it is set, and otherwise by their times."""

from driftline.declare import Tick
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of
from driftline.settings import SECONDS

STATE = layout_of(
    {
        "timed": "i8",  # whether the last reading had a time, and
        "time": "f8",  # which
        "dividend": "f8",  # the first, and
        "dividend_time": "f8",  # when it came
        "kind": "i8",
        "unchecked": "i8",  # readings until a key from before there was a clock has had a gap measured
    }
)
UNDECIDED, DATES, STAMPS = range(3)
QUARTER, HOUR = 1e6 * SECONDS["q"], 1e6 * SECONDS["h"]
CALENDAR_SLACK = 0.2  # of a month: months differ, and their last trading days more so


@kernel
def quarters(c: Record, clock: Record, dividend: float, tick: Tick) -> float:
    """Since the last reading. That is 1 if there are no times, or if they only stamp a replay.

    No real dividend changes within an hour, so a second one that does marks the times as stamps.
    """
    gap, was_timed = tick.time - clock.time, clock.timed
    # With no time, `tick.time` counts the steps. A first 0 may also be the start of 1970.
    clock.time, clock.timed = tick.time, tick.time != tick.step or tick.step == 0
    if c.has_step or not clock.timed:
        return float(tick.dt * c.quarters_per_step)
    if clock.kind == UNDECIDED and dividend > 0:
        if clock.dividend:
            hurried = dividend != clock.dividend and tick.time - clock.dividend_time < HOUR
            clock.kind = STAMPS if hurried else DATES
        clock.dividend, clock.dividend_time = dividend, tick.time
    if not was_timed or clock.kind == STAMPS:
        return 1.0
    months = 3 * gap / QUARTER
    is_whole = months > 0.5 and abs(months - round(months)) < CALENDAR_SLACK
    return (round(months) if is_whole else months) / 3
