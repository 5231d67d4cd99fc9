"""Parameters drawn afresh from each particle's sufficient statistics (Storvik 2002).

The statistics are those of a conjugate regression on an intercept and two regressors:

    y = β·(1, u, v) + τ·N(0, 1)      β | τ² ~ N(Λ⁻¹m, τ²Λ⁻¹)      τ² ~ (s − m'Λ⁻¹m) / χ²(ν)

`sums` (10, n) float64 holds Λ, m and s for n particles, a row per entry so that loops vectorise.
A model may keep sums of its own in further rows.
"""

import math

import numpy as np

from driftline.numerics.jit import Array, inline_kernel, kernel
from driftline.numerics.random import Word, chi_square, fill_normal

ROWS = 10
S11, S1U, S1V, SUU, SUV, SVV, S1Y, SUY, SVY, SYY = range(ROWS)
ATTEMPTS = 8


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
def forget(sums: Array, window: float, lasting: Array) -> None:
    """s ← s + (lasting − s)/window, before each case; lasting (rows,) is the prior that never fades."""
    for k in range(len(sums)):
        keep, refill = 1 - 1 / window, lasting[k] / window
        for i in range(sums.shape[1]):
            sums[k, i] = keep * sums[k, i] + refill


@inline_kernel
def solve(sums: Array, i: int, z0: float, z1: float, z2: float, chi2: float) -> tuple[float, ...]:
    """Particle i's (β₀, β₁, β₂, τ) at these normal and χ² deviates, by Λ = LL' written out."""
    r0 = 1 / math.sqrt(sums[S11, i])
    l10, l20, w0 = sums[S1U, i] * r0, sums[S1V, i] * r0, sums[S1Y, i] * r0
    r1 = 1 / math.sqrt(max(sums[SUU, i] - l10 * l10, 1e-12))
    l21, w1 = (sums[SUV, i] - l10 * l20) * r1, (sums[SUY, i] - l10 * w0) * r1
    r2 = 1 / math.sqrt(max(sums[SVV, i] - l20 * l20 - l21 * l21, 1e-12))
    w2 = (sums[SVY, i] - l20 * w0 - l21 * w1) * r2
    tau = math.sqrt(max(sums[SYY, i] - w0 * w0 - w1 * w1 - w2 * w2, 1e-12) / chi2)
    b2 = (w2 + tau * z2) * r2
    b1 = (w1 + tau * z1 - l21 * b2) * r1
    return (w0 + tau * z0 - l10 * b1 - l20 * b2) * r0, b1, b2, tau


@kernel
def draw(sums: Array, dof: float, draws: Array) -> None:
    """Turn draws (4, n) from standard normals into (β₀, β₁, β₂, τ)."""
    for i in range(draws.shape[1]):
        draws[0, i], draws[1, i], draws[2, i], draws[3, i] = solve(
            sums, i, draws[0, i], draws[1, i], draws[2, i], chi_square(draws[3, i], dof)
        )


@kernel
def redraw_outside(
    sums: Array, dof: float, draws: Array, bounds: Array, z: Array, stream: Word, step: int, purpose: int
) -> None:
    """Truncate the posterior: draw again, up to ATTEMPTS times, where β₁ or β₂ is not in bounds (2, 2).

    sums may have one column for all. z (4,) float32 is scratch. Takes every purpose from `purpose` up.
    """
    for i in range(draws.shape[1]):
        for attempt in range(ATTEMPTS):
            if bounds[0, 0] < draws[1, i] < bounds[0, 1] and bounds[1, 0] < draws[2, i] < bounds[1, 1]:
                break
            fill_normal(z, stream, step, purpose + i * ATTEMPTS + attempt)
            draws[0, i], draws[1, i], draws[2, i], draws[3, i] = solve(
                sums, min(i, sums.shape[1] - 1), z[0], z[1], z[2], chi_square(z[3], dof)
            )
