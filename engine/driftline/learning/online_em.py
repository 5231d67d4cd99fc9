"""On-line expectation-maximisation (Cappé 2011), on the sufficient statistics of `storvik`.

Each particle sums along its own history. Their weighted mean is the E-step, and least squares
on it the M-step. All particles then move under that one estimate.
"""

import math

from driftline.learning import storvik
from driftline.learning.storvik import S1U, S1V, S11, SUU, SUV, SVV
from driftline.numerics.jit import Array, inline_kernel, kernel, summing_kernel
from driftline.numerics.matrices import fill

FIRST_WINDOW = 300.0
WINDOW_GROWTH = 0.1


@inline_kernel
def window(cases: float, memory: float) -> float:
    """The inverse of the gain. A plain mean would never shed the sums made under the first estimates."""
    return min(FIRST_WINDOW + WINDOW_GROWTH * cases, memory)


@summing_kernel
def pool(sums: Array, weights: Array, pooled: Array) -> None:
    """pooled (rows, 1) ← the mean of sums (rows, n) under weights (n,)."""
    mass = 0.0
    for i in range(len(weights)):
        mass += weights[i]
    for k in range(len(sums)):
        total = 0.0
        for i in range(len(weights)):
            total += weights[i] * sums[k, i]
        pooled[k, 0] = total / mass


@kernel
def log_volume(pooled: Array) -> float:
    """log det Λ. A case raises it by the part of a degree of freedom that goes to fitting β.

    Textbook EM counts each case in full. With forgetting, that bias feeds on itself and drives τ down.
    """
    s11, s1u, s1v = pooled[S11, 0], pooled[S1U, 0], pooled[S1V, 0]
    uu, uv = pooled[SUU, 0] - s1u * s1u / s11, pooled[SUV, 0] - s1u * s1v / s11
    return math.log(max(s11 * (uu * (pooled[SVV, 0] - s1v * s1v / s11) - uv * uv), 1e-300))


@kernel
def maximise(pooled: Array, dof: float, estimates: Array) -> None:
    """Fill the first four rows of estimates with the least-squares β₀, β₁, β₂ and τ."""
    best = storvik.solve(pooled, 0, 0.0, 0.0, 0.0, dof)
    for k in range(4):
        fill(estimates[k], best[k])
