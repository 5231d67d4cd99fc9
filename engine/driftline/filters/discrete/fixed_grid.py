"""The density filter on nodes that never move (Kitagawa 1987; Lee 2008), for a state with a known range.

    q_i = Σ_j N(i; centre_j, variance_j)·p_j

Positions are in spacings from the first node. Unlike `adaptive_grid`, which follows the density, it lets a
model tabulate its functions once, and visits only the band of nodes that a mass can reach. Half a
spacing beyond each end stands a mirror, so no mass is lost.
"""

import numpy as np

from driftline.filters.discrete import belief
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import copy_vector, fill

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
def set_transition(work: Record, decay: float, shift: float, variance: float) -> None:
    """Set the move x' = decay·x + shift + N(0, variance), for x measured from the middle."""
    for j in range(NODES):
        work.centres[j], work.variances[j] = MIDDLE + decay * (j - MIDDLE) + shift, variance


@kernel
def predict(masses: Array, work: Record, ahead: Array) -> None:
    """Chapman-Kolmogorov: ahead ← masses, moved by work.centres and work.variances. They may be one array."""
    fill(work.spare, 0.0)
    for j in range(NODES):
        if masses[j] > NEGLIGIBLE:
            _add_normal(work.spare, masses[j], work.centres[j], min(work.variances[j], WIDEST**2))
    belief.normalise(work.spare)
    copy_vector(work.spare, ahead)


@kernel
def _add_normal(masses: Array, weight: float, centre: float, variance: float) -> None:
    centre = min(centre, NODES - 0.501) if centre > -0.5 else -0.5
    if variance >= NARROWEST**2:
        belief.add_normal(masses, weight, centre, variance, NEGLIGIBLE, True)
        return
    nearest = int(centre + 0.5)  # three nodes can still have its mean, and most often its variance
    offset = centre - nearest
    square = max(variance + offset * offset, abs(offset))
    masses[nearest] += weight * (1 - square)
    for side in (-1, 1):
        masses[belief.mirrored(nearest + side, NODES)] += weight * (square + side * offset) / 2
