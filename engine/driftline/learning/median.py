"""A running median of the size of a series' moves: a scale that no wild or stuck reading can spoil."""

import math

import numpy as np

from driftline.numerics.jit import Record, kernel

SEED_MOVES = 5
NUDGE = 1.05

MEDIAN = np.dtype([("count", "i8"), ("seeds", "f8", (SEED_MOVES,)), ("sd", "f8")])  # sd is 0 until seeded
MEDIAN_OVER_SD = 0.6745  # for the size of a normal move


@kernel
def note(median: Record, size: float) -> None:
    """Start from the median of the first few sizes, then nudge towards each. Sizes of 0 do not count."""
    if not 1e-100 < size < math.inf:
        return
    if median.count == SEED_MOVES:
        median.sd *= NUDGE if size > MEDIAN_OVER_SD * median.sd else 1 / NUDGE
        return
    place = median.count
    while place > 0 and median.seeds[place - 1] > size:
        median.seeds[place] = median.seeds[place - 1]
        place -= 1
    median.seeds[place] = size
    median.count += 1
    if median.count == SEED_MOVES:
        median.sd = median.seeds[SEED_MOVES // 2] / MEDIAN_OVER_SD
