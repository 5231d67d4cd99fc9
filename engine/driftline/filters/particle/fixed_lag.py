"""Fixed-lag smoothing for a particle filter: each particle keeps its ancestors' last few values.

Resampling thins those ancestors, so the lag should be short beside the number of particles
(Kitagawa and Sato 2001). `work` is the filter's `smc.workspace`.
"""

import math

import numpy as np

from driftline.filters.particle import smc
from driftline.numerics.jit import Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.resampling import gather_rows


def ring(particles: int, lag: int) -> np.dtype:
    return layout_of({"count": "i8", "values": ("f4", (lag + 1, particles))})


@inline_kernel
def watch(work: Record) -> None:
    """Before the filter's step: leave a mark that resampling will overwrite."""
    work.ancestors[0] = len(work.ancestors)


@kernel
def follow(ring: Record, work: Record) -> int:
    """After it: follow any resampling, and return the row of ring.values for the caller to fill."""
    if work.ancestors[0] < len(work.ancestors):
        gather_rows(ring.values, work.ancestors, work.spare)
    ring.count += 1
    return int((ring.count - 1) % len(ring.values))


@kernel
def oldest(ring: Record, work: Record) -> tuple[float, float]:
    """The mean and standard deviation of the values `lag` observations ago; NaN until there are any."""
    if ring.count < len(ring.values):
        return math.nan, math.nan
    return smc.moments(ring.values[ring.count % len(ring.values)], work.weights)
