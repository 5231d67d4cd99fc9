"""Which waves a key has, given how far apart its readings are, and how many steps they take.

The constants hold three calendars, in seconds, of which a key's spacing picks one. Where the
settings already say what a step is, the three are alike and in steps, and the spacing is 1.
"""

import math

import numpy as np

from driftline.declare.local_time import zone_offset
from driftline.filters.gaussian.harmonic import NOISE, SLOPE, TREND, WAVES
from driftline.numerics.jit import Array, Record, kernel
from driftline.settings import SECONDS

CALENDARS = (("1d", "7d"), ("7d",), ("1y",))
HALF_DAY, THREE_DAYS = SECONDS["d"] / 2, SECONDS["d"] * 3.0
AMPLITUDE = 100.0  # prior deviation of a period's first harmonic, in shocks; the kth has a kth of it
RISE = (
    1000.0  # that of the trend's rise in the longest period; with less, the first cycle takes it for a wave
)


def plan_layout(waves: int) -> np.dtype:
    """One key's settings, in steps."""
    spans = [(name, "f8") for name in ("shortest", "longest", "memory", "trend_memory", "patience")]
    vectors = [("frequencies", "f8", (waves,)), ("prior", "f8", (WAVES + 2 * waves,))]
    return np.dtype([("calendar", "i8"), *spans, *vectors])


@kernel
def calendar_for(seconds: float) -> int:
    return int(seconds >= HALF_DAY) + int(seconds >= THREE_DAYS)


@kernel
def clock_change(c: Record, spacing: float, time: float, steps: float) -> float:
    """The steps by which the wall clock is put forward between `time` and so many steps from it."""
    if not c.follows_clock:
        return 0.0
    length = 1e6 * spacing
    return (zone_offset(c, time + np.rint(steps * length)) - zone_offset(c, time)) / length


@kernel
def fill_plan(c: Record, spacing: float, plan: Record) -> None:
    i = plan.calendar = calendar_for(spacing)
    plan.shortest, plan.longest = max(c.shortest[i] / spacing, 2.0), max(c.longest[i] / spacing, 2.0)
    plan.memory, plan.trend_memory = c.memory * plan.longest, c.trend_memory * plan.longest
    patience = c.patience / spacing if c.patience_is_time else c.patience
    plan.patience = max(patience, 2.0) if patience else plan.shortest
    for k in range(len(plan.frequencies)):
        plan.frequencies[k] = c.frequencies[i, k] * spacing
    fill_prior(plan.frequencies, c.orders[i], plan.longest, plan.prior)


@kernel
def fill_prior(frequencies: Array, orders: Array, longest: float, prior: Array) -> None:
    """prior (n,) ← each state's first variance, in units of var e.

    A wave faster than the readings can show gets none, nor does the sine that is 0 at every step.
    """
    prior[NOISE], prior[TREND], prior[SLOPE] = 0.0, 0.0, (RISE / longest) ** 2
    for k in range(len(frequencies)):
        variance = (AMPLITUDE / orders[k]) ** 2
        prior[WAVES + 2 * k] = variance if frequencies[k] < math.pi + 1e-9 else 0.0
        prior[WAVES + 2 * k + 1] = variance if frequencies[k] < math.pi - 1e-9 else 0.0
