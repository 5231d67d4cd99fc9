"""Anomaly rules for three cases that a normal law misjudges.

They are a constant feed, heavy-tailed noise, and an incident in the first cycle: that is learned as
part of the pattern, so the next cycle seems anomalous at the same time.
"""

import math

from driftline.guards.checks import is_outlier
from driftline.learning import scale
from driftline.numerics.jit import Array, Record, kernel

GATE, CLEAR = 4.0, 2.0  # the departures at which an anomaly starts and ends
WILD = 6.0  # the surprise that raises `outlier`, and by default is not learned from

# A feed at rest has no noise to measure a move by, so every move is given this departure.
MOVED = 10.0
MOST_MOVES, MOST_AWAY = 3.5, 0.25  # in about the longest period, and as a share of its readings
SAME = 0.01  # two shifts in a row that are this alike are ticks of a coarse sensor on a ramp
MOST_SHIFTS = 2.0  # likewise; a feed that keeps coming to rest at a new level is a square wave

# Beyond TAIL deviations a normal exceeds it by 0.37 on average. A longer tail is shrunk to fit.
TAIL, USUAL_EXCESS, TAIL_PRIOR, TAIL_MEMORY = 2.0, 0.37, 10.0, 200.0

EARLY_BINS = 336  # parts of the first two longest periods, each with the side of any anomaly


@kernel
def at_rest(plan: Record, state: Record, y: float, dt: float, out: Record) -> bool:
    """Any move is an anomaly. Says whether the feed is still at rest: not if moves last or are common."""
    out.expected, out.expected_sd, out.shifted = state.feed.last, 0.0, 0.0
    state.onsets *= math.exp(-dt / plan.longest)
    state.shifts *= math.exp(-dt / plan.longest)
    if math.isnan(y):
        return True
    away = y != state.feed.last
    begins, is_next_stair = (
        away and not state.run,
        abs(y - state.feed.last - state.last_shift) < SAME * abs(state.last_shift),
    )
    out.departure = MOVED * (away and not is_next_stair)
    state.run = state.run + min(max(dt, 1e-3), plan.patience / 4) if away else 0.0
    state.onsets += begins
    state.unrest += away
    state.feed.count += 1
    rare = state.onsets < MOST_MOVES
    if rare and state.run < plan.patience and state.unrest < MOST_AWAY * state.feed.count:
        return True
    out.shifted = rare and not is_next_stair
    state.last_shift = y - state.feed.last
    if is_next_stair:
        state.rounding = state.last_shift**2 / 12
    state.shifts += 1
    state.run = state.onsets = state.unrest = 0.0
    state.feed.count = state.feed.repeats = 0
    return False


@kernel
def temper(c: Record, tails: Array, z: float) -> float:
    """|z|, less what a long tail on its side explains: skewed readings are often far out on one."""
    # A tail sums excesses where a scale sums squares.
    tail, excess = tails[int(z > 0)], abs(z) - TAIL
    if not excess > 0:
        return abs(z)
    usual = (tail.squares + TAIL_PRIOR * USUAL_EXCESS) / (tail.dof + TAIL_PRIOR)
    tempered = TAIL + excess * min(USUAL_EXCESS / usual, 1.0)
    if not is_outlier(c, tempered):
        scale.learn(tail, min(excess, 4 * usual), math.nan, 1.0, TAIL_MEMORY)
    return float(tempered)


@kernel
def is_echo(plan: Record, state: Record, gap: float) -> bool:
    """Note an anomaly. If a young key had one on that side a period ago, its first cycle was the odd one."""
    if state.t < 2 * plan.longest:
        state.early[_early_part(plan, state.t)] = math.copysign(1, gap)
    echo = False
    for period in (plan.shortest, plan.longest):
        if period <= state.t < min(period + 2 * plan.longest, 10 * period):
            echo |= state.early[_early_part(plan, state.t - period)] * gap > 0
    return echo


@kernel
def _early_part(plan: Record, t: float) -> int:
    return min(int(max(t + 0.25, 0.0) / (2 * plan.longest) * EARLY_BINS), EARLY_BINS - 1)
