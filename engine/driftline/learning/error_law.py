"""The law of a forecast's standardised errors, whatever their skew and tails.

    p(u) = Σⱼ w[side(u), j] · 2·N(u; 0, sⱼ²)

is a mixture of half-normals with fixed scales s, whose weights are learned by on-line EM (Cappé and
Moulines 2009). Each side has its own, so the median need not be 0.
"""

import math

import numpy as np
from scipy import special

from driftline.numerics.distributions import deviate_between
from driftline.numerics.jit import Record, kernel
from driftline.numerics.matrices import dot

SCALES = np.array([0.125, 0.5, 1.0, 2.0, 4.0, 16.0])
PRIOR = np.array([0.2, 1.0, 16.0, 1.0, 0.02, 1e-4])  # as so many errors on each side
MEMORY = 1000  # errors
FURTHEST = 500.0  # beyond which the widest part would underflow

# P(|u| > node) under each part, from which quantiles are interpolated.
NODES = np.r_[0, np.geomspace(0.03, 100, 47)]
TAILS = special.erfc(NODES[:, None] / SCALES / math.sqrt(2))

LAW = np.dtype([("counts", "f8", (2, len(SCALES)))])  # below 0, and above
LAW_WORK = np.dtype([("weights", "f8", (2, len(SCALES))), ("parts", "f8", (len(SCALES),))])


@kernel
def _weigh(law: Record, work: Record) -> None:
    total = 0.0
    for side in range(2):
        for j in range(len(SCALES)):
            work.weights[side, j] = law.counts[side, j] + PRIOR[j]
            total += work.weights[side, j]
    for side in range(2):
        for j in range(len(SCALES)):
            work.weights[side, j] /= total


@kernel
def score(law: Record, work: Record, u: float) -> tuple[float, float]:
    """An error's log density, and the normal deviate that is as rare. `learn` may follow."""
    _weigh(law, work)
    side, size = int(u > 0), min(abs(u), FURTHEST)
    density = tail = 0.0
    for j in range(len(SCALES)):
        z, weight = size / SCALES[j], work.weights[side, j]
        work.parts[j] = weight * math.exp(-0.5 * z * z) / SCALES[j] if z < 35 else 0.0
        density += work.parts[j]
        tail += weight * math.erfc(z / math.sqrt(2)) if z < 35 else 0.0
    for j in range(len(SCALES)):
        work.parts[j] /= density
    deviate = deviate_between(1 - tail, tail)
    return math.log(density * math.sqrt(2 / math.pi)), deviate if side else -deviate


@kernel
def learn(law: Record, work: Record, u: float) -> None:
    """Share the error that was just scored among the parts."""
    for j in range(len(SCALES)):
        law.counts[0, j] *= 1 - 1 / MEMORY
        law.counts[1, j] *= 1 - 1 / MEMORY
        law.counts[int(u > 0), j] += work.parts[j]


@kernel
def band(law: Record, work: Record, tail: float) -> tuple[float, float]:
    """The quantiles with the probability `tail` below the one and above the other."""
    _weigh(law, work)
    return -_beyond(work, 0, tail), _beyond(work, 1, tail)


@kernel
def _beyond(work: Record, side: int, tail: float) -> float:
    """How far to one side an error is exceeded with this probability, by bisection over the nodes."""
    sign = 1.0
    if tail > dot(work.weights[side], TAILS[0]):
        sign, side, tail = -1.0, 1 - side, 1 - tail
    weights, near, far = work.weights[side], 0, len(NODES) - 1
    while far - near > 1:
        middle = (near + far) // 2
        if dot(weights, TAILS[middle]) > tail:
            near = middle
        else:
            far = middle
    most, least = dot(weights, TAILS[near]), dot(weights, TAILS[far])
    share = math.log(most / tail) / math.log(most / least)
    return float(sign * (NODES[near] + share * (NODES[far] - NODES[near])))
