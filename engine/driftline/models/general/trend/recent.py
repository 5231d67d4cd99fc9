"""The last readings as a person would see them on a chart: without stray points, and with any season apart.

Every array here is indexed by age, so the newest reading comes first.
"""

import math

import numpy as np

from driftline.numerics.jit import Array, Record, inline_kernel, kernel, summing_kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill

WIDTH = 256  # readings
NEIGHBOURS = 5  # their median outvotes two stray readings
STRAY = 4.0  # noise deviations from that median
LONGEST_PERIOD, FEWEST_CYCLES = 64, 3
SEASONAL = 0.25  # the least autocorrelation of the moves at a period, and at least three standard errors
LARGEST_MOVE = 2.5  # mean absolute moves; so that two jumps do not make a period

# `clock` counts steps, and `slots` observations, missing ones included. `marks` is left to the caller.
RECENT = layout_of(
    {"count": "i8", "raw": ("f8", (NEIGHBOURS + 1,))}
    | dict.fromkeys(("values", "clock", "slots", "marks"), ("f8", (WIDTH,)))
)


def workspace() -> np.dtype:
    return layout_of(
        dict.fromkeys(("t", "y", "moves"), ("f8", (WIDTH,)))
        | dict.fromkeys(("season", "counts"), ("f8", (LONGEST_PERIOD,)))
        | {"few": ("f8", (NEIGHBOURS,))}
    )


@kernel
def ranked(values: Array, rank: int) -> float:
    """The value that would stand at `rank` if these few were sorted."""
    found = math.inf
    for candidate in values:
        at_most = 0
        for other in values:
            at_most += other <= candidate
        if at_most > rank:
            found = min(found, candidate)
    return found


@inline_kernel
def _push(ring: Array, value: float) -> None:
    for age in range(len(ring) - 1, 0, -1):
        ring[age] = ring[age - 1]
    ring[0] = value


@kernel
def add(recent: Record, work: Record, y: float, cue: Record, noise: float) -> None:
    """Hampel's filter: a stray reading gives way to the median, taken level or along the local slope.

    The nearer of those counts. A reading is judged again until two more have followed it.
    """
    _push(recent.raw, y)
    _push(recent.values, y)
    _push(recent.clock, recent.clock[0] + cue.span)
    _push(recent.slots, cue.slot)
    _push(recent.marks, 0.0)
    recent.count = min(recent.count + 1, WIDTH)
    if recent.count <= NEIGHBOURS:
        return
    raw, clock, middle = recent.raw, recent.clock, NEIGHBOURS // 2
    for age in range(NEIGHBOURS):
        elapsed = clock[age] - clock[age + 1]
        work.few[age] = (raw[age] - raw[age + 1]) / elapsed if elapsed > 0 else 0.0
    slope = ranked(work.few, middle)
    for age in range(NEIGHBOURS):
        work.few[age] = raw[age] + slope * (clock[0] - clock[age])
    level, sloping = ranked(raw[:NEIGHBOURS], middle), ranked(work.few, middle)
    for age in range(middle + 1):
        off_level, off_slope = raw[age] - level, work.few[age] - sloping
        error = off_level if abs(off_level) < abs(off_slope) else off_slope
        recent.values[age] = raw[age] - error if abs(error) > STRAY * noise else raw[age]


@summing_kernel
def _product(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _period(y: Array, moves: Array) -> int:
    """The lag at which the moves of y (n,) are most alike; 0 if there is no season. moves is (n − 1,)."""
    drift, size = (y[0] - y[-1]) / len(moves), 0.0
    for age in range(len(moves)):
        moves[age] = y[age] - y[age + 1] - drift
        size += abs(moves[age])
    limit = LARGEST_MOVE * size / len(moves)
    total = 0.0
    for age in range(len(moves)):
        moves[age] = min(max(moves[age], -limit), limit)
        total += moves[age]
    for age in range(len(moves)):
        moves[age] -= total / len(moves)
    period, best = 0, max(SEASONAL, 3 / math.sqrt(len(y))) * _product(moves, moves)
    for lag in range(3, min(LONGEST_PERIOD, len(y) // FEWEST_CYCLES) + 1):
        alike = _product(moves[:-lag], moves[lag:])
        if alike > best:
            period, best = lag, alike
    return period


@kernel
def adjust(recent: Record, work: Record) -> int:
    """Seasonal adjustment: work.t, work.y ← times and values, measured from the newest. Returns the period.

    The season is the running sum of each phase's mean move, which a jump disturbs in one place only.
    """
    n, y = recent.count, work.y
    for age in range(n):
        work.t[age] = recent.clock[age] - recent.clock[0]
        y[age] = recent.values[age] - recent.values[0]
    period = _period(y[:n], work.moves[: n - 1])
    if not period:
        return 0
    season, counts = work.season[:period], work.counts[:period]
    fill(season, 0.0)
    fill(counts, 0.0)
    for age in range(n - 1):
        if recent.slots[age] == recent.slots[age + 1] + 1:
            phase = int(recent.slots[age]) % period
            counts[phase] += 1
            season[phase] += (y[age] - y[age + 1] - season[phase]) / counts[phase]
    for phase in range(1, period):
        season[phase] += season[phase - 1]
    drift = season[-1] / period
    for age in range(n):
        phase = int(recent.slots[age]) % period
        y[age] -= season[phase] - drift * (phase + 1)
    return period
