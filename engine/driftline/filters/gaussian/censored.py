"""A Kalman update for a reading known only to lie beyond a limit."""

import math

from driftline.filters.gaussian import kalman
from driftline.numerics.distributions import log_two_tails, normal_cdf, normal_logpdf
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import dot


@kernel
def update_censored(
    mean: Array, cov: Array, h: Array, r: float, limit: float, side: float, scale: float, work: Record
) -> float:
    """Absorb side·(y − limit) ≥ 0, for y = h·x + noise and side = ±1; returns its log probability.

    mean (n,) and cov (n, n) become the exact posterior moments. cov and r are in units of `scale`.
    With z = side·(limit − h·m)/√(s·scale), s = hPh' + r and the hazard λ = φ(z)/Φ(−z):

        m ← m + side·λ·Ph'·√(scale/s)        P ← P − λ(λ − z)·Ph'hP/s
    """
    variance = kalman.project(cov, h, work.vector) + r
    z = side * (limit - dot(h, mean)) / math.sqrt(variance * scale)
    log_tail = log_two_tails(z) - math.log(2) if z > 0 else math.log(normal_cdf(-z))
    hazard = math.exp(normal_logpdf(z, 1.0) - log_tail) if z < 25 else z + 1 / z - 2 / z**3
    shrink = min(max(hazard * (hazard - z), 0.0), 1.0)
    kalman.correct(mean, cov, work.vector, side * hazard * math.sqrt(scale / variance), shrink / variance)
    return log_tail
