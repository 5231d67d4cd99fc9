"""A departure that came at the same time in each of the last two cycles is part of the pattern.

Waves cannot draw a sharp edge or a short spike, so they miss it alike in every cycle. The largest miss on
each side in each part of the last two longest periods is kept in a ring, to measure a new miss by.
"""

import math

import numpy as np

from driftline.models.general.seasonal.anomaly_rules import CLEAR
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import fill

PARTS = 168  # of the longest period, or one for each step if that makes fewer
FEWEST_PARTS = 2  # a period with fewer has no "same time"
MISSES = np.dtype(("f4", (2 * PARTS + 2, 2)))  # by part, and then below or above


@kernel
def _part(plan: Record, t: float) -> int:
    return math.floor((t + 0.5) / max(plan.longest / PARTS, 1.0))


@kernel
def clear(plan: Record, misses: Array, since: float, t: float) -> None:
    """Empty the parts that time has entered."""
    first, last = _part(plan, since) + 1, _part(plan, t)
    for part in range(max(first, last - len(misses)), last + 1):
        fill(misses[part % len(misses)], 0.0)


@kernel
def note(plan: Record, misses: Array, t: float, miss: float) -> None:
    sides, side = misses[_part(plan, t) % len(misses)], int(miss > 0)
    sides[side] = max(sides[side], abs(miss))


@kernel
def largest(misses: Array) -> float:
    found = 0.0
    for part in range(len(misses)):
        found = max(found, misses[part, 0], misses[part, 1])
    return found


@kernel
def excuse(plan: Record, misses: Array, t: float, miss: float, deviations: float) -> float:
    """`deviations`, but at most CLEAR for a miss of the familiar size, and in proportion for others."""
    side = int(miss > 0)
    for period in (plan.shortest, plan.longest):
        if period * PARTS >= FEWEST_PARTS * plan.longest:
            once, twice = _part(plan, t - period), _part(plan, t - 2 * period)
            familiar = min(misses[once % len(misses), side], misses[twice % len(misses), side])
            if CLEAR * abs(miss) < deviations * familiar:
                deviations = CLEAR * abs(miss) / familiar
    return deviations
