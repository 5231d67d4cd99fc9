"""Classical decomposition, on line: x = line + short cycle + long cycle + the rest.

A cycle's profile is the mean, at each phase, of x less its centred moving average and any shorter cycle.
The line is a discounted least-squares fit to what the profiles leave.
"""

import math

import numpy as np

from driftline.models.general.metric.timing import MOST_SLOTS, cycle_steps, slot_of
from driftline.numerics.jit import Array, Record, inline_kernel, kernel, summing_kernel

HISTORY = 8 * MOST_SLOTS + 4  # a cycle before the same time last week, and its neighbours
LONG_BINS = 336
PROFILE_MEMORY, SKETCH = 6.0, 0.25  # in cycles; the first counts for less
LINE_CYCLES, LINE_STEPS = 14.0, 200.0  # the line remembers the longer of these
SEASONS = 3  # none, the short cycle, and both


def _profile(bins: int) -> np.dtype:
    return np.dtype([("means", "f4", (bins,)), ("counts", "f4", (bins,))])


CYCLES = np.dtype(
    [
        ("history", "f4", (HISTORY,)),  # a ring of each slot's mean; NaN is unknown
        ("slot", "i8"),  # the newest
        ("in_slot", "f8"),
        ("short", _profile(MOST_SLOTS)),
        ("long", _profile(LONG_BINS)),
        ("line", [(name, "f8") for name in ("count", "age", "mean", "spread", "rise", "slope")]),
        ("misses", "f8", (SEASONS,)),  # mean absolute error of the line with each choice of seasons
    ]
)


@kernel
def start(cycles: Record) -> None:
    for i in range(HISTORY):
        cycles.history[i] = math.nan


@inline_kernel
def _between(ring: Array, size: int, place: float) -> float:
    """Linear interpolation in the first `size` entries of a ring."""
    before = math.floor(place + 1e-3)
    share, first = place - before, float(ring[before % size])
    return first + share * (ring[(before + 1) % size] - first) if share > 1e-3 else first


@kernel
def past(cycles: Record, position: float) -> float:
    """x at an earlier position, or NaN."""
    if not max(cycles.slot - HISTORY + 1, 0) - 1e-3 <= position < cycles.slot + 1:
        return math.nan
    return _between(cycles.history, HISTORY, min(position, cycles.slot))


@inline_kernel
def _bins(profile: Record, period: float) -> int:
    return min(round(period), len(profile.means))


@kernel
def _read(profile: Record, period: float, position: float) -> float:
    bins = _bins(profile, period)
    return _between(profile.means, bins, position / period * bins) if bins else 0.0


@kernel
def _learn(profile: Record, period: float, position: float, x: float, weight: float) -> None:
    bins = _bins(profile, period)
    if not math.isnan(x):
        i = slot_of(position / period * bins) % bins
        profile.counts[i] = min(profile.counts[i] + weight, PROFILE_MEMORY * period / bins)
        profile.means[i] += (x - profile.means[i]) * weight / profile.counts[i]


@kernel
def fill_seasons(cycles: Record, clock: Record, position: float, seasons: Array) -> None:
    """seasons (3,) ← what no cycle, the short one, and both add at this position."""
    seasons[0] = 0.0
    seasons[1] = _read(cycles.short, clock.short, position)
    seasons[2] = seasons[1] + _read(cycles.long, clock.long, position)


@inline_kernel
def _line(cycles: Record, ahead: float) -> float:
    return float(cycles.line.mean + cycles.line.slope * (cycles.line.age + ahead))


@kernel
def usual(cycles: Record, seasons: Array, ahead: float) -> float:
    """The line so many steps on, with the seasons that have suited it."""
    least = min(cycles.misses[0], cycles.misses[1], cycles.misses[2])
    total = added = 0.0
    for i in range(SEASONS):
        weight = (least / cycles.misses[i]) ** 10 if cycles.misses[i] else 1.0
        total += weight
        added += weight * seasons[i]
    return _line(cycles, ahead) + added / total


@kernel
def fit_line(cycles: Record, clock: Record, seasons: Array, x: float) -> None:
    """Welford's update with discounting. `age` is how many steps ago the readings were, on average."""
    line, cycle = cycles.line, cycle_steps(clock)
    gap = x - usual(cycles, seasons, 0.0) + line.slope * line.age
    for i in range(SEASONS):
        cycles.misses[i] *= 1 - 1 / max(7 * cycle, LINE_STEPS)
        cycles.misses[i] += abs(x - _line(cycles, 0.0) - seasons[i])
    kept = 1 - 1 / max(LINE_CYCLES * cycle, LINE_STEPS)
    line.count = kept * line.count + 1
    share = 1 - 1 / line.count
    line.spread = kept * line.spread + share * line.age**2
    line.rise = kept * line.rise + share * line.age * gap
    line.mean += gap / line.count
    line.age *= share
    line.slope = line.rise / line.spread if line.count > 3 and line.spread else 0.0


@kernel
def record(cycles: Record, clock: Record, x: float) -> None:
    """Put x, read or forecast, in the history, and learn from the slot that has just ended."""
    slot = slot_of(clock.position)
    if slot < cycles.slot:  # the clocks went back
        return
    if slot > cycles.slot:
        _learn_profile(cycles, cycles.short, clock.short, 0.0)
        _learn_profile(cycles, cycles.long, clock.long, clock.short)
        for skipped in range(max(cycles.slot + 1, slot - HISTORY), slot):
            cycles.history[skipped % HISTORY] = math.nan
        cycles.slot, cycles.in_slot = slot, 0.0
    cycles.in_slot += 1
    at = slot % HISTORY
    cycles.history[at] = (
        x if cycles.in_slot == 1 else cycles.history[at] + (x - cycles.history[at]) / cycles.in_slot
    )


@kernel
def _learn_profile(cycles: Record, profile: Record, period: float, inner: float) -> None:
    """Learn from the slot that is half a period old, less the short cycle if `inner` is its length."""
    now, length = cycles.slot, round(period)
    if not length or now < length:
        return
    rise = cycles.history[now % HISTORY] - cycles.history[(now - length) % HISTORY]
    slope = 0.0 if math.isnan(rise) else rise / length
    middle, mean = now - (length - 1) / 2, _mean_until(cycles.history, now, length)
    first = last = now - length // 2
    if now == length:  # the first cycle gives a sketch of all phases, which has yet to earn its place
        first, last = 1, now
        for i in range(2 if inner else 1, SEASONS):
            cycles.misses[i] *= 1 + SKETCH
    for slot in range(first, last + 1):
        rest = (
            cycles.history[slot % HISTORY] - mean - slope * (slot - middle) - _read(cycles.short, inner, slot)
        )
        _learn(profile, period, slot, rest, SKETCH if now == length else 1.0)


@kernel
def _mean_until(history: Array, last: int, length: int) -> float:
    """Of the known slots among the latest; NaN if too few are."""
    end = last % HISTORY + 1
    newer, older = (
        _sum_known(history[max(end - length, 0) : end]),
        _sum_known(history[HISTORY + end - length :]),
    )
    return (newer[0] + older[0]) / (newer[1] + older[1]) if newer[1] + older[1] > 0.75 * length else math.nan


@summing_kernel
def _sum_known(values: Array) -> tuple[float, float]:
    total = count = np.float32(0)
    for i in range(len(values)):
        is_known = not math.isnan(values[i])
        total += values[i] if is_known else np.float32(0)
        count += np.float32(is_known)
    return float(total), float(count)
