"""On-line expectation-maximisation (Cappé 2011), on the sufficient statistics of `storvik`.

Each particle sums along its own history. Their weighted mean is the E-step, and least squares
on it the M-step. All particles then move under that one estimate.
"""

import math

from driftline.learning import storvik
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
def log_volume(pooled: Array, k: int, factors: Array) -> float:
    """log det Λ. A case raises it by the part of a degree of freedom that goes to fitting β.

    Textbook EM counts each case in full. With forgetting, that bias feeds on itself and drives τ down.
    """
    storvik.factorise(pooled, 0, 1, k, factors)
    total = 0.0
    for a in range(k):
        total -= 2 * math.log(factors[storvik.place(a, a, k), 0])
    return total


@kernel
def maximise(pooled: Array, dof: float, estimates: Array, factors: Array) -> None:
    """Fill the rows of estimates (k + 1, n) with the least-squares β and τ."""
    k = len(estimates) - 1
    storvik.factorise(pooled, 0, 1, k, factors)
    fill(estimates[:, 0], 0.0)
    factors[storvik.rows(k), 0] = dof
    storvik.solve(factors, 1, estimates, 0)
    for row in estimates:
        fill(row, row[0])
