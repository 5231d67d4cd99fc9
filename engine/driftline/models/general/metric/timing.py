"""A key's own clock: how far apart its readings are, which cycles that allows, and where in them it is.

Positions count slots. A slot is one step, unless that would give the short cycle too many.
"""

import math

import numpy as np

from driftline.declare import Tick
from driftline.declare.local_time import zone_offset
from driftline.learning import spacing
from driftline.numerics.jit import Record, kernel
from driftline.settings import SECONDS

DAY, WEEK, YEAR = (float(SECONDS[unit]) for unit in "dwy")
MOST_SLOTS = 288
UNTIMED_SPACING = 300.0  # seconds: where a rate is by the day, what a reading without a time counts as
FEWEST_IN_BLOCK = 12.0  # steps

CLOCK = np.dtype(
    [("pace", spacing.PACE)]
    + [(name, "f8") for name in ("age", "block_end")]  # in steps
    + [(name, "f8") for name in ("position", "stride", "short", "long")]  # in slots; a cycle of 0 is none
    + [("offset", "f8")]  # of the zone, at the last reading
)


@kernel
def elapsed(c: Record, clock: Record, tick: Tick) -> tuple[float, float]:
    """The steps since the last reading, and the slots by the wall clock."""
    if tick.time == tick.step:  # as it is for a reading with no time
        _choose_cycles(c, clock, c.spacing)
        return tick.dt, tick.dt * clock.stride
    if c.spacing:
        clock.pace.spacing = c.spacing
    steps, seconds = spacing.elapsed(clock.pace, tick.time, tick.first), clock.pace.spacing
    _choose_cycles(c, clock, seconds)
    offset = zone_offset(c, tick.time)
    moved = (offset - clock.offset) / 1e6 / seconds if 0 < seconds < DAY / 2 else 0.0
    clock.offset = offset
    if seconds > WEEK and steps > 0.5:  # months differ in length
        steps = np.rint(steps)
    return steps, (steps + moved) * clock.stride


@kernel
def _choose_cycles(c: Record, clock: Record, seconds: float) -> None:
    """A day and a week; a week and a year; or a year alone."""
    short = long = 0.0
    if c.period_steps:
        short = c.period_steps
    elif seconds and c.period_seconds:
        short = c.period_seconds / seconds
    elif 0 < seconds <= DAY / 2:
        short, long = DAY / seconds, WEEK / seconds
    elif 0 < seconds <= WEEK / 2:
        short, long = WEEK / seconds, YEAR / seconds
    elif seconds:
        short = YEAR / seconds
    clock.stride = min(MOST_SLOTS / short, 1.0) if short else 1.0
    clock.short = short * clock.stride if short >= 2 else 0.0
    clock.long = long * clock.stride


@kernel
def cycle_steps(clock: Record) -> float:
    """The length of the short cycle, in steps."""
    return float(clock.short / clock.stride)


@kernel
def block_steps(clock: Record) -> float:
    """The full length of the blocks whose peaks are kept: the short cycle, or two dozen steps."""
    if not clock.pace.spacing:
        return max(cycle_steps(clock), DAY / UNTIMED_SPACING)
    return max(cycle_steps(clock), 2 * FEWEST_IN_BLOCK)


@kernel
def ends_block(clock: Record) -> bool:
    """A young key's blocks are shorter, so that it soon knows a lone peak from a familiar one."""
    if clock.age < max(clock.block_end, FEWEST_IN_BLOCK):
        return False
    clock.block_end = clock.age + min(max(clock.age / 4, FEWEST_IN_BLOCK), block_steps(clock))
    return True


@kernel
def slot_of(position: float) -> int:
    return math.floor(position + 0.5)
