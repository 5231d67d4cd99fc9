"""The density filter on nodes that never move (Kitagawa 1987; Lee 2008), for a state with a known range.

    q_i = Σ_j N(i; centre_j, variance_j)·p_j

Positions are in spacings from the first node. Unlike `adaptive_grid`, which follows the density, it lets a
model tabulate its functions once, and visits only the band of nodes that a mass can reach. Half a
spacing beyond each end stands a mirror, so no mass is lost.
"""

import math

import numpy as np

from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill

NODES = 128
MIDDLE = (NODES - 1) / 2
MASSES = ("f8", (NODES,))
WORKSPACE = layout_of(dict.fromkeys(("centres", "variances", "spare"), MASSES))
NEGLIGIBLE = 1e-18  # a mass that is not carried on
NARROWEST = 0.6  # the least deviation at which a normal can be sampled at the nodes
WIDEST = NODES / 2  # between the mirrors, a wider normal is as flat as this one


def nodes(spacing: float) -> Array:
    """Either side of 0."""
    return spacing * (np.arange(NODES) - MIDDLE)


def normal_masses(values: Array, variance: float) -> Array:
    heights = np.exp(-(values**2) / (2 * variance))
    return np.asarray(heights / heights.sum())


@kernel
def over(persistence: float, steps: float) -> tuple[float, float]:
    """For x' = φ·x + N(0, 1) taken `steps` times: φ^steps, and the variance added."""
    decay = persistence**steps
    return decay, steps if persistence == 1 else (1 - decay * decay) / (1 - persistence**2)


@kernel
def aim(work: Record, decay: float, shift: float, variance: float) -> None:
    """Set the move x' = decay·x + shift + N(0, variance), for x measured from the middle."""
    for j in range(NODES):
        work.centres[j], work.variances[j] = MIDDLE + decay * (j - MIDDLE) + shift, variance


@kernel
def predict(masses: Array, work: Record, ahead: Array) -> None:
    """ahead ← masses, moved by work.centres and work.variances. The two may be one array."""
    fill(work.spare, 0.0)
    for j in range(NODES):
        if masses[j] > NEGLIGIBLE:
            _add_normal(work.spare, masses[j], work.centres[j], min(work.variances[j], WIDEST**2))
    normalise(work.spare, ahead)


@inline_kernel
def _mirrored(i: int) -> int:
    return -1 - i if i < 0 else min(i, 2 * NODES - 1 - i)


@kernel
def _add_normal(masses: Array, weight: float, centre: float, variance: float) -> None:
    centre = min(centre, NODES - 0.501) if centre > -0.5 else -0.5
    nearest = int(centre + 0.5)
    offset = centre - nearest
    if variance < NARROWEST**2:  # three nodes can still have its mean, and most often its variance
        square = max(variance + offset * offset, abs(offset))
        masses[nearest] += weight * (1 - square)
        for side in (-1, 1):
            masses[_mirrored(nearest + side)] += weight * (square + side * offset) / 2
        return
    # The ratios of neighbouring densities are a geometric sequence.
    above = below = weight * math.exp(-offset * offset / (2 * variance)) / math.sqrt(2 * math.pi * variance)
    up, down = math.exp((offset - 0.5) / variance), math.exp((-offset - 0.5) / variance)
    decay = up * down
    masses[nearest] += above
    for distance in range(1, NODES):
        above, below, up, down = above * up, below * down, up * decay, down * decay
        if above + below < NEGLIGIBLE:
            break
        masses[np.uint64(_mirrored(nearest + distance))] += above
        masses[np.uint64(_mirrored(nearest - distance))] += below


@kernel
def normalise(weights: Array, masses: Array) -> float:
    """masses ← weights over their sum, which it returns."""
    total = 0.0
    for i in range(NODES):
        total += weights[i]
    share = 1 / total
    for i in range(NODES):
        masses[i] = weights[i] * share
    return total


@kernel
def moments(masses: Array, values: Array) -> tuple[float, float]:
    """The mean and standard deviation of a value at each node."""
    mean = square = 0.0
    for i in range(NODES):
        mean, square = mean + masses[i] * values[i], square + masses[i] * values[i] ** 2
    return mean, math.sqrt(max(square - mean * mean, 0.0))
