"""Fixed-lag smoothing for a particle filter: each particle keeps its ancestors' last few values.

Resampling thins those ancestors, so the lag should be short beside the number of particles
(Kitagawa and Sato 2001). The model leaves the values (m, n) to smooth in work.values.
"""

from typing import Any

import numpy as np

from driftline.filters.particle import smc
from driftline.numerics.jit import Record, inline_kernel, kernel
from driftline.numerics.layout import as_numbers, layout_of
from driftline.numerics.matrices import copy_matrix


def ring(values: np.dtype, lag: int) -> np.dtype:
    """For `values` like work.values."""
    return layout_of({"count": "i8", "values": (values.base, ((lag + 1) * values.shape[0], values.shape[1]))})


@inline_kernel
def watch(work: Record) -> None:
    """Before the filter's step: leave a mark that resampling will overwrite."""
    work.cloud.ancestors[0] = len(work.cloud.ancestors)


@kernel
def look_back(c: Record, state: Record, work: Record, tick: Any, out: Record) -> None:
    """After it: the last 2m outputs ← each value's mean and deviation, `lag` observations ago."""
    ring, m, numbers = state.lag, len(work.values), as_numbers(out)
    if not state.cloud.ess:  # the particles have not started
        return
    if work.cloud.ancestors[0] < len(work.cloud.ancestors):
        smc.follow((ring.values,), work.cloud)
    copy_matrix(work.values, ring.values[ring.count * m % len(ring.values) :])
    ring.count += 1
    if ring.count * m >= len(ring.values):
        for j in range(m):
            oldest, at = ring.values[ring.count * m % len(ring.values) + j], len(numbers) - 2 * (m - j)
            numbers[at], numbers[at + 1] = smc.moments(oldest, work.cloud.weights)
