"""Dividend growth, and the change in fundamental value that it implies.

    Δd = μ + φ₁·Δd₋₁ + φ₂·Δd₋₂ + N(0, σ²)

Growth is kept as a rate per quarter, so that one set of values serves any spacing of readings.
"""

import math

import numpy as np

from driftline.guards.checks import is_outlier, winsorise
from driftline.models.macro.bubble.regimes import MEMORY_QUARTERS
from driftline.numerics.distributions import normal_logpdf
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import cholesky, cholesky_solve, copy_matrix, dot

STATE = layout_of(
    {
        "log_level": "f8",
        "known": "i8",  # levels seen; the lags are full from 3
        "regressors": ("f8", (3,)),  # 1, Δd₋₁, Δd₋₂
        "gram": ("f8", (3, 3)),
        "moments": ("f8", (3,)),
        "squares": "f8",
        "count": "f8",
    }
)
PRIOR_SDS = np.array([0.01, 0.1, 0.1])  # of μ, φ₁, φ₂ about their given values
PRIOR_COUNT = 2.0
VARIANCE_MEMORY_QUARTERS = 16.0  # dividends are far noisier in some eras than in others
# Interpolated dividends look very persistent, which would multiply their noise into the fundamental.
LARGEST_AR = 0.45
USUAL_LIMIT = 6.0  # for dividends, where `outlier_limit` is unset; a price that far out may be a collapse


@inline_kernel
def fundamental_change(change: float, growth: float, lags: Array, coefficients: Array, psi: float) -> float:
    """Δd + M·ΔY, with Y = (Δd, Δd₋₁) and M = ψ·gA(I − ψA)⁻¹ written out.

    Wang's form of M has (I − A)⁻¹ in it; this equal one stays finite near a unit root.
    """
    first, second = coefficients[1], coefficients[2]
    scale = psi / (1 - psi * first - psi * psi * second)
    return float(
        change + scale * ((first + psi * second) * (growth - lags[1]) + second * (lags[1] - lags[2]))
    )


@kernel
def _estimate(c: Record, state: Record, work: Record) -> float:
    """work.dividend ← (μ, φ₁, φ₂) by ridge regression towards the given values. Returns σ²."""
    prior = c.dividend_sd**2
    variance = max((PRIOR_COUNT * prior + state.squares) / (PRIOR_COUNT + state.count), prior / 100)
    copy_matrix(state.gram, work.normal)
    for i in range(3):
        work.normal[i, i] += variance / PRIOR_SDS[i] ** 2
        work.dividend[i] = state.moments[i] + variance / PRIOR_SDS[i] ** 2 * c.dividend[i]
    cholesky(work.normal)
    cholesky_solve(work.normal, work.dividend)
    for i in (1, 2):
        bound = max(LARGEST_AR, abs(c.dividend[i]))
        work.dividend[i] = min(max(work.dividend[i], -bound), bound)
    return float(variance)


@kernel
def advance(c: Record, state: Record, work: Record, log_level: float, quarters: float) -> tuple[float, float]:
    """Absorb a log real dividend. Returns the fundamental's change and the log density, or NaNs at first."""
    change, lags = log_level - state.log_level if state.known else 0.0, state.regressors
    growth, moved, loglik = change / quarters, math.nan, math.nan
    if state.known >= 3:
        variance = _estimate(c, state, work)
        expected = dot(work.dividend, lags)
        loglik = normal_logpdf(change - expected * quarters, variance * quarters)
        moved = fundamental_change(change, growth, lags, work.dividend, 1 / c.growth)
        sd = math.sqrt(variance / quarters)
        if c.learning and not is_outlier(c, abs(lags[1]) + abs(lags[2]), 4 * sd):
            _learn(state, expected, winsorise(c, growth - expected, sd), quarters)
    lags[0], lags[1], lags[2] = 1.0, growth, lags[1]
    state.log_level, state.known = log_level, min(state.known + 1, 3)
    return moved, loglik


@kernel
def _learn(state: Record, expected: float, error: float, quarters: float) -> None:
    lags, fade = state.regressors, math.exp(-quarters / MEMORY_QUARTERS)
    for i in range(3):
        state.moments[i] = fade * state.moments[i] + quarters * lags[i] * (expected + error)
        for j in range(3):
            state.gram[i, j] = fade * state.gram[i, j] + quarters * lags[i] * lags[j]
    fade = math.exp(-quarters / VARIANCE_MEMORY_QUARTERS)
    state.squares = fade * state.squares + quarters * error * error
    state.count = fade * state.count + 1
