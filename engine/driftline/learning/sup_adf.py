"""The backward sup ADF test for an explosive root, on a stream (Phillips, Shi and Yu 2015).

    Δy = α + β·y₋₁ + noise

is fitted to every window that ends now, and the statistic is the largest t ratio of β. A ring of the
latest values bounds the windows, and so both the state and the cost of a step.
"""

import math

import numpy as np

from driftline.numerics.jit import Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of

ROUNDING = 1e-12  # a fit that leaves less than this share unexplained is exact, and has no t ratio


def ring_layout(longest: int) -> np.dtype:
    """For windows of up to `longest` changes. `count` is of all the values ever pushed."""
    return layout_of({"count": "i8", "values": ("f8", (longest + 1,))})


@inline_kernel
def replace_newest(ring: Record, value: float) -> None:
    ring.values[(ring.count - 1) % len(ring.values)] = value


@inline_kernel
def push(ring: Record, value: float) -> None:
    ring.count += 1
    replace_newest(ring, value)


@kernel
def statistic(ring: Record, shortest: int) -> float:
    """The backward sup ADF statistic, with no lags, over windows of `shortest` changes or more; or NaN.

    Running sums grow the window backwards. With centred sums, t² = (n − 2)·Sxd² / (Sxx·Sdd − Sxd²).
    """
    values, at = ring.values, (ring.count - 1) % len(ring.values)
    newest = later = values[at]
    sum_x = sum_xx = sum_xd = sum_dd = 0.0
    best = -math.inf  # t·|t|, which spares a root for each window
    for n in range(1, min(ring.count, len(values))):
        at = at - 1 if at else len(values) - 1
        x, d = values[at] - newest, later - values[at]  # measured from the newest, Σd is −x
        later = values[at]
        sum_x += x
        sum_xx += x * x
        sum_xd += x * d
        sum_dd += d * d
        if n >= shortest:
            xx, xd, dd = n * sum_xx - sum_x * sum_x, n * sum_xd + sum_x * x, n * sum_dd - x * x
            signed, unexplained = (n - 2) * xd * abs(xd), xx * dd - xd * xd
            if signed > best * unexplained and unexplained > ROUNDING * n * n * sum_xx * sum_dd:
                best = signed / unexplained
    return math.copysign(math.sqrt(abs(best)), best) if best > -math.inf else math.nan
