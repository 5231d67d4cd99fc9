"""Parameters drawn afresh from each particle's sufficient statistics (Storvik 2002).

The statistics are those of a conjugate regression on k regressors:

    y = β·x + τ·N(0, 1)      β | τ² ~ N(Λ⁻¹m, τ²Λ⁻¹)      τ² ~ (s − m'Λ⁻¹m) / χ²(ν)

`sums` (rows(k), n) float64 holds Λ's upper triangle, then m and s, for n particles: a row per entry,
so that loops vectorise. A model may keep sums of its own in further rows.
"""

import math

import numpy as np

from driftline.numerics.jit import Array, inline_kernel, kernel
from driftline.numerics.random import Word, chi_square, fill_normal

ATTEMPTS = 8
BLOCK = 64  # particles solved together; their factors then stay in the nearest cache


@inline_kernel
def rows(k: int) -> int:
    return (k + 1) * (k + 2) // 2


@inline_kernel
def place(a: int, b: int, k: int) -> int:
    """The row of Σ xₐ·x_b, for a ≤ b, where x_k stands for y."""
    return k * (k + 1) // 2 + a if b == k else a * k - a * (a + 1) // 2 + b


def prior_sums(mean: Array, sd: Array, tau: float, dof: float) -> Array:
    """The statistics for independent β ~ N(mean, sd²), both (k,), when τ is near `tau`."""
    precision = (tau / sd) ** 2
    triangle = np.diag(precision)[np.triu_indices(len(mean))]
    return np.concatenate([triangle, precision * mean, [dof * tau**2 + precision @ mean**2]])


@kernel
def observe(sums: Array, cases: Array) -> None:
    """Add a case to each particle. cases (k + 1, n) holds x and then y, divided by any known scale."""
    k = len(cases) - 1
    for a in range(k + 1):
        for b in range(a, k + 1):
            total = sums[place(a, b, k)]
            for i in range(len(total)):
                total[i] += cases[a, i] * cases[b, i]


@kernel
def forget(sums: Array, window: float, lasting: Array) -> None:
    """s ← s + (lasting − s)/window, before each case; lasting (rows,) is the prior that never fades."""
    for k in range(len(sums)):
        keep, refill = 1 - 1 / window, lasting[k] / window
        for i in range(sums.shape[1]):
            sums[k, i] = keep * sums[k, i] + refill


@inline_kernel
def _subtract_product(target: Array, a: Array, b: Array, count: int) -> None:
    for i in range(count):
        target[i] -= a[i] * b[i]


@inline_kernel
def factorise(sums: Array, first: int, count: int, k: int, factors: Array) -> None:
    """Cholesky's Λ = LL' for `count` particles from `first`, into factors (rows(k), BLOCK).

    Λ becomes L' with its diagonal inverted, m becomes L⁻¹m, and s becomes s − m'Λ⁻¹m.
    """
    for a in range(k + 1):
        pivot = factors[place(a, a, k)]
        for b in range(a, k + 1):
            entry, source = factors[place(a, b, k)], sums[place(a, b, k), first:]
            for i in range(count):
                entry[i] = source[i]
            for j in range(a):
                _subtract_product(entry, factors[place(j, a, k)], factors[place(j, b, k)], count)
            if a < b:
                for i in range(count):
                    entry[i] *= pivot[i]
            elif a < k:
                for i in range(count):
                    entry[i] = 1 / math.sqrt(max(entry[i], 1e-12))


@inline_kernel
def solve(factors: Array, count: int, draws: Array, first: int) -> None:
    """Back substitution. In those columns of draws (k + 1, n), normals and a χ² become β and τ.

    The χ² is read from the row after the factors.
    """
    k = len(draws) - 1
    tau, chi2 = factors[place(k, k, k)], factors[rows(k)]
    for i in range(count):
        tau[i] = math.sqrt(max(tau[i], 1e-12) / chi2[i])
        draws[k, first:][i] = tau[i]
    for a in range(k - 1, -1, -1):
        beta, pivot, drawn = factors[place(a, k, k)], factors[place(a, a, k)], draws[a, first:]
        for i in range(count):
            beta[i] += tau[i] * drawn[i]
        for b in range(a + 1, k):
            _subtract_product(beta, factors[place(a, b, k)], factors[place(b, k, k)], count)
        for i in range(count):
            beta[i] *= pivot[i]
            drawn[i] = beta[i]


@kernel
def draw(sums: Array, dof: float, draws: Array, factors: Array) -> None:
    """Turn draws (k + 1, n) from standard normals into (β, τ). factors (rows(k) + 1, BLOCK) is scratch."""
    k, n = len(draws) - 1, draws.shape[1]
    for first in range(0, n, BLOCK):
        count = min(BLOCK, n - first)
        factorise(sums, first, count, k, factors)
        chi2, normals = factors[rows(k)], draws[k, first:]
        for i in range(count):
            chi2[i] = chi_square(normals[i], dof)
        solve(factors, count, draws, first)


@kernel
def redraw_outside(
    sums: Array,
    dof: float,
    draws: Array,
    bounds: Array,
    factors: Array,
    z: Array,
    stream: Word,
    step: int,
    purpose: int,
) -> None:
    """Truncate the posterior: draw again, up to ATTEMPTS times, where β is not within bounds (k, 2).

    sums may have one column for all. z is float32 scratch. Takes every purpose from `purpose` up.
    """
    k = len(bounds)
    for i in range(draws.shape[1]):
        for attempt in range(ATTEMPTS):
            inside = True
            for a in range(k):
                inside &= bounds[a, 0] < draws[a, i] < bounds[a, 1]
            if inside:
                break
            fill_normal(z, stream, step, purpose + i * ATTEMPTS + attempt)
            for a in range(k):
                draws[a, i] = z[a]
            factorise(sums, min(i, sums.shape[1] - 1), 1, k, factors)
            factors[rows(k), 0] = chi_square(z[k], dof)
            solve(factors, 1, draws, i)
