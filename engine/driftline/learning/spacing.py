"""How far apart a key's readings usually are: the median of its first few gaps, rounded."""

import numpy as np

from driftline.learning.moments import insert_sorted
from driftline.numerics.jit import Record, kernel
from driftline.settings import SECONDS

SIMULATED_SPACING = 60.0  # seconds, as `driftline simulate` stamps rows where `step` is unset
FIRST_GAPS = 5  # the spacing is their median
MISFIT, MOST_MISFITS = 1.5, 200  # so many gaps in a row, each off by this factor, mean a new spacing
# A spacing near one of these is taken for it, since clocks jitter and months differ.
ROUND = (
    *(float(n * SECONDS[unit]) for unit in ("s", "m") for n in (1, 2, 3, 5, 10, 15, 20, 30)),
    *(float(n * SECONDS["h"]) for n in (1, 2, 3, 4, 6, 8, 12)),
    *(float(SECONDS[unit]) for unit in ("d", "w", "mo", "q", "y")),
)

# `spacing` is in seconds, and 0 until it is known. `count` counts the first gaps, and then the misfits.
PACE = np.dtype([("time", "f8"), ("spacing", "f8"), ("count", "i8"), ("gaps", "f8", (FIRST_GAPS,))])


@kernel
def elapsed(pace: Record, time: float, first: bool) -> float:
    """Note a reading's time, in microseconds. Gives the steps since the last; 1 until a step is known."""
    gap = 0.0 if first else (time - pace.time) / 1e6
    pace.time = time
    if pace.spacing:
        if gap > 0:
            pace.count = 0 if 1 / MISFIT < gap / pace.spacing < MISFIT else pace.count + 1
        return float(gap / pace.spacing)
    if gap > 0:
        insert_sorted(pace.gaps, pace.count, gap)
        pace.count += 1
    if pace.count == FIRST_GAPS:
        pace.spacing, pace.count = pace.gaps[FIRST_GAPS // 2], 0
        for usual in ROUND:
            if abs(pace.spacing / usual - 1) < 0.1:
                pace.spacing = usual
    return 1.0
