"""Parameters drawn afresh from each particle's sufficient statistics (Storvik 2002).

The statistics are those of a conjugate regression on an intercept and two regressors:

    y = β·(1, u, v) + τ·N(0, 1)      β | τ² ~ N(Λ⁻¹m, τ²Λ⁻¹)      τ² ~ (s − m'Λ⁻¹m) / χ²(ν)

`sums` (10, n) float64 holds Λ, m and s for n particles, a row per entry so that loops vectorise.
"""

import math

import numpy as np

from driftline.numerics.jit import Array, inline_kernel, kernel
from driftline.numerics.random import chi_square

ROWS = 10
S11, S1U, S1V, SUU, SUV, SVV, S1Y, SUY, SVY, SYY = range(ROWS)


def prior_sums(mean: Array, sd: Array, tau: float, dof: float) -> Array:
    """The statistics (10,) for independent β ~ N(mean, sd²) when τ is near `tau`."""
    precision = (tau / sd) ** 2
    sums = np.zeros(ROWS)
    sums[[S11, SUU, SVV]] = precision
    sums[[S1Y, SUY, SVY]] = precision * mean
    sums[SYY] = dof * tau**2 + precision @ mean**2
    return sums


@inline_kernel
def observe(sums: Array, i: int, one: float, u: float, v: float, y: float) -> None:
    """Add one case to particle i. `one` is 1, or the case's scale if it is weighted."""
    sums[S11, i] += one * one
    sums[S1U, i] += one * u
    sums[S1V, i] += one * v
    sums[SUU, i] += u * u
    sums[SUV, i] += u * v
    sums[SVV, i] += v * v
    sums[S1Y, i] += one * y
    sums[SUY, i] += u * y
    sums[SVY, i] += v * y
    sums[SYY, i] += y * y


@kernel
def draw(sums: Array, dof: float, draws: Array) -> None:
    """Turn draws (4, n) from standard normals into (β₀, β₁, β₂, τ), by Λ = LL' written out."""
    for i in range(draws.shape[1]):
        r0 = 1 / math.sqrt(sums[S11, i])
        l10, l20, w0 = sums[S1U, i] * r0, sums[S1V, i] * r0, sums[S1Y, i] * r0
        r1 = 1 / math.sqrt(max(sums[SUU, i] - l10 * l10, 1e-12))
        l21, w1 = (sums[SUV, i] - l10 * l20) * r1, (sums[SUY, i] - l10 * w0) * r1
        r2 = 1 / math.sqrt(max(sums[SVV, i] - l20 * l20 - l21 * l21, 1e-12))
        w2 = (sums[SVY, i] - l20 * w0 - l21 * w1) * r2
        residual = max(sums[SYY, i] - w0 * w0 - w1 * w1 - w2 * w2, 1e-12)
        tau = math.sqrt(residual / chi_square(draws[3, i], dof))
        b2 = (w2 + tau * draws[2, i]) * r2
        b1 = (w1 + tau * draws[1, i] - l21 * b2) * r1
        draws[0, i] = (w0 + tau * draws[0, i] - l10 * b1 - l20 * b2) * r0
        draws[1, i], draws[2, i], draws[3, i] = b1, b2, tau
