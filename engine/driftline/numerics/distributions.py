"""Densities and tail probabilities, in double precision."""

import math

import numpy as np

from driftline.numerics.jit import inline_kernel, kernel

LOG_2PI = math.log(2 * math.pi)


@inline_kernel
def normal_logpdf(error: float, variance: float) -> float:
    return -0.5 * (LOG_2PI + math.log(variance) + error * error / variance)


@inline_kernel
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@inline_kernel
def student_log_constant(dof: float) -> float:
    """The log density at 0 of a standard Student-t."""
    return math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - 0.5 * math.log(dof * math.pi)


@kernel
def student_as_normal(t: float, dof: float) -> float:
    """The normal deviate with the same tail as |t| (Wallace 1959)."""
    return (8 * dof + 1) / (8 * dof + 3) * math.sqrt(dof * math.log1p(t * t / dof))


@kernel
def log_two_tails(z: float) -> float:
    """log P(|Z| > z) for z ≥ 0, also where the probability underflows."""
    if z < 30:
        return math.log(math.erfc(z / math.sqrt(2)))
    return -0.5 * z * z - math.log(z * math.sqrt(math.pi / 2))


@kernel
def chi_square_as_normal(statistic: float, dof: int) -> float:
    """The z for which |Z| > z is exactly as rare as χ²(dof) > statistic."""
    z = math.sqrt(statistic)
    if dof == 1 or not 0 < z < 1e4:
        return z
    # P(χ²ₖ₊₂ > x) = P(χ²ₖ > x) + (x/2)^(k/2)·exp(−x/2) / Γ(k/2 + 1)
    half = statistic / 2
    log_tail = log_two_tails(z) if dof % 2 else -half
    for k in range(2 - dof % 2, dof, 2):
        log_tail = np.logaddexp(log_tail, k / 2 * math.log(half) - half - math.lgamma(k / 2 + 1))
    return deviate_with_tail(log_tail)


@kernel
def deviate_with_tail(log_tail: float) -> float:
    """The z ≥ 0 with log P(|Z| > z) = log_tail, by Newton's method from Hastings' (1955) approximation."""
    t = math.sqrt(2 * (math.log(2) - min(log_tail, 0.0)))
    z = max(
        t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))),
        0.0,
    )
    for _ in range(8):
        log_now = log_two_tails(z)
        move = (log_now - log_tail) / (2 * math.exp(normal_logpdf(z, 1.0) - log_now))
        z = max(z + move, 0.0)
        if abs(move) < 5e-4:
            break
    return z


@kernel
def deviate_between(below: float, above: float) -> float:
    """The z with P(Z < z) : P(Z > z) = below : above. Summed apart, both tails keep their digits."""
    tail = max(min(below, above) / (below + above), 1e-300)
    return math.copysign(deviate_with_tail(math.log(2 * tail)), below - above)
