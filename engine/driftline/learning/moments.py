"""A running mean and standard deviation, of any scale, that no wild reading or stuck feed can spoil.

They start from the middle of the first few readings, and then follow clipped readings with a fading
memory. Repeats are ignored. If they stop suiting the readings, they start again.
"""

import math

from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of

FIRST = 6  # readings to start from; the highest and the lowest are left out
INNER_RANGE = 1.283  # the mean range of the other four, for a standard normal
CLIP = 4.0  # standard deviations
TINY_CHANGE = 1e-3  # likewise
PATIENCE = 8  # readings in a row that are clipped, or change by less than that

# `sd` is 0 until it is known.
MOMENTS = layout_of(
    {"count": "i8", "odd": "i8", "last": "f8", "mean": "f8", "sd": "f8", "first": ("f8", (FIRST,))}
)


@inline_kernel
def insert_sorted(values: Array, count: int, value: float) -> None:
    """Add a value to the first `count`, which are in rising order."""
    while count > 0 and values[count - 1] > value:
        values[count] = values[count - 1]
        count -= 1
    values[count] = value


@kernel
def absorb(moments: Record, value: float, memory: float) -> None:
    """m ← m + g·e and s² ← (1 − g)·(s² + g·e²), for e = value − m and g = 1/min(count, memory)."""
    change, first = abs(value - moments.last), moments.first
    if math.isnan(value) or (moments.count > 0 and change == 0):
        return
    moments.last = value
    moments.count += 1
    if moments.count <= FIRST:
        insert_sorted(first, moments.count - 1, value)
        if moments.count == FIRST:
            moments.mean = (first[1] + first[2] + first[3] + first[4]) / 4
            moments.sd = (first[4] - first[1]) / INNER_RANGE
        return
    z, gain = min(max((value - moments.mean) / moments.sd, -CLIP), CLIP), 1 / min(moments.count, memory)
    moments.odd = moments.odd + 1 if abs(z) == CLIP or change < TINY_CHANGE * moments.sd else 0
    moments.mean += gain * z * moments.sd
    moments.sd *= math.sqrt((1 - gain) * (1 + gain * z * z))
    if moments.odd == PATIENCE:
        moments.count, moments.odd, moments.sd = 0, 0, 0.0
