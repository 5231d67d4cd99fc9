"""The Kalman filter, in place on a mean (n,) and a covariance (n, n).

    x' = F x + N(0, Q)        y = H x + N(0, R)

A vector reading is absorbed one component at a time, so no matrix is inverted and missing
components are simply skipped. `work` is a record with the fields of `workspace`.
"""

import math

import numpy as np

from driftline.numerics.distributions import normal_logpdf
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import copy_matrix, copy_vector, dot, multiply

VAGUE = 1e7  # a vague initial variance, over the largest noise variance


def readings_have_noise(f: Array, h: Array, q: Array, r: Array) -> bool:
    """Whether every combination of readings gets noise, directly or through the state."""
    reached = np.zeros_like(q)
    for _ in range(len(f)):
        reached = f @ reached @ f.T + q
    innovation = h @ reached @ h.T + r
    sd = np.sqrt(np.diag(innovation))
    return bool(sd.all() and np.linalg.eigvalsh(innovation / np.outer(sd, sd))[0] > 1e-14)


def workspace(states: int, readings: int = 1) -> np.dtype:
    return np.dtype(
        [
            ("vector", "f8", (states,)),
            ("gain", "f8", (states,)),
            ("residual", "f8"),
            ("product", "f8", (states, states)),
            ("y", "f8", (readings,)),
            ("h", "f8", (readings, states)),
            ("r", "f8", (readings, readings)),
        ]
    )


@inline_kernel
def predict_covariance(cov: Array, f: Array, q: Array, work: Record) -> None:
    """P ← FPF' + Q, exactly symmetric. q may be cov itself."""
    multiply(f, cov, work.product)
    for i in range(len(cov)):
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = dot(work.product[i], f[j]) + q[i, j]


@inline_kernel
def predict(mean: Array, cov: Array, f: Array, q: Array, work: Record) -> None:
    """m ← Fm; P ← FPF' + Q."""
    for i in range(len(mean)):
        work.vector[i] = dot(f[i], mean)
    copy_vector(work.vector, mean)
    predict_covariance(cov, f, q, work)


@inline_kernel
def univariate_gain(variance: float, r: float, h: float = 1.0) -> tuple[float, float, float]:
    """The Kalman update of a single state of variance P, read as y = h·x + N(0, r).

    Returns the gain k = Ph/s, the new variance Pr/s and the innovation's variance s = h²P + r.
    The caller adds k·(y − h·m) to its mean. Unlike P − k²s, this variance cannot go negative.
    """
    total = h * h * variance + r
    share = variance / total
    return share * h, share * r, total


@inline_kernel
def project(cov: Array, h: Array, spread: Array) -> float:
    """The variance hPh' of h·x, for h (n,). spread (n,) ← Ph', its covariance with the state."""
    for i in range(len(h)):
        spread[i] = dot(cov[i], h)
    return dot(h, spread)


@kernel
def correct(mean: Array, cov: Array, spread: Array, move: float, precision: float) -> None:
    """The update's short form: m ← m + move·Ph'; P ← P − precision·Ph'hP, for spread = Ph'.

    For an innovation e of variance s, those are e/s and 1/s. Safe where every step adds noise.
    spread is scaled in place, which saves a product in the inner loop.
    """
    root = math.sqrt(precision)
    for i in range(len(mean)):
        mean[i] += move * spread[i]
        spread[i] *= root
    shrink(cov, spread, 1.0)


@inline_kernel
def shrink(cov: Array, spread: Array, precision: float) -> None:
    for i in range(len(spread)):
        for j in range(len(spread)):
            cov[i, j] -= spread[i] * spread[j] * precision


@inline_kernel
def update_scalar(mean: Array, cov: Array, h: Array, r: float, y: float, work: Record) -> tuple[float, float]:
    """Absorb y = h·x + N(0, r), h (n,). Returns the innovation and its variance s = hPh' + r.

    Joseph form, P ← (I − kh)P(I − kh)' + krk' with k = Ph'/s: unlike P − kk's it keeps the small
    variance that remains when a vague prior meets a precise reading. If s ≤ 0 nothing changes.
    """
    n = len(mean)
    spread, gain = work.vector, work.gain
    error, variance = y - dot(h, mean), project(cov, h, spread) + r
    if not variance > 0:
        return error, variance
    for i in range(n):
        gain[i] = spread[i] / variance
        mean[i] += gain[i] * error
        for j in range(n):
            cov[i, j] -= gain[i] * spread[j]
    for i in range(n):
        leftover = r * gain[i] - dot(cov[i], h)
        for j in range(n):
            cov[i, j] += leftover * gain[j]
    _symmetrise(cov)
    return error, variance


@kernel
def diffuse_update(mean: Array, cov: Array, h: Array, r: float, y: float, i: int, spread: Array) -> None:
    """The exact diffuse update: absorb y = h·x + N(0, r) as if nothing were known of state i.

    x[i] becomes y less the other terms, and no other state moves. h[i] is 1; spread (n,) is scratch.
    """
    forget(mean, cov, i)
    mean[i], variance = y - dot(h, mean), project(cov, h, spread) + r
    for j in range(len(mean)):
        cov[i, j] = cov[j, i] = -spread[j]
    cov[i, i] = variance


@inline_kernel
def forget(mean: Array, cov: Array, i: int) -> None:
    """Set state i to 0, with no variance and no link to the others."""
    mean[i] = 0.0
    for j in range(len(mean)):
        cov[i, j] = cov[j, i] = 0.0


@inline_kernel
def _symmetrise(cov: Array) -> None:
    """Also undo rounding that made a variance negative or a correlation exceed 1."""
    for i in range(len(cov)):
        cov[i, i] = max(cov[i, i], 0.0)
        for j in range(i):
            mixed, bound = 0.5 * (cov[i, j] + cov[j, i]), cov[i, i] * cov[j, j]
            if mixed * mixed > bound:
                mixed = math.copysign(math.sqrt(bound), mixed)
            cov[i, j] = cov[j, i] = mixed


@inline_kernel
def update(mean: Array, cov: Array, h: Array, r: Array, y: Array, work: Record) -> tuple[float, float, int]:
    """Absorb the components of y (m,) that are not NaN; h is (m, n) and r is (m, m).

    Returns their joint log density, the χ² statistic of the innovation, and their count.
    Correlated noise is eliminated from the later components as each one is used.
    work.residual is left with the first one's innovation over its standard deviation.
    """
    copy_vector(y, work.y)
    copy_matrix(h, work.h)
    copy_matrix(r, work.r)
    loglik, statistic, seen = 0.0, 0.0, 0
    work.residual = math.nan
    for i in range(len(y)):
        if math.isnan(y[i]):
            continue
        error, variance = update_scalar(mean, cov, work.h[i], work.r[i, i], work.y[i], work)
        if variance > 0:
            loglik += normal_logpdf(error, variance)
            statistic += error * error / variance
            work.residual = work.residual if seen else error / math.sqrt(variance)
            seen += 1
        for later in range(i + 1, len(y)):
            if work.r[later, i] != 0 and work.r[i, i] > 0:
                _eliminate(i, later, work)
    return loglik, statistic, seen


@inline_kernel
def _eliminate(used: int, later: int, work: Record) -> None:
    share = work.r[later, used] / work.r[used, used]
    work.y[later] -= share * work.y[used]
    for k in range(work.h.shape[1]):
        work.h[later, k] -= share * work.h[used, k]
    for k in range(used + 1, len(work.y)):
        work.r[later, k] -= share * work.r[used, k]
