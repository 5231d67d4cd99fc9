"""Dynamic harmonic regression (Young 1988), with autoregressive noise.

    y = trend + Σ (a·cos ωt + b·sin ωt) + u        trend' = trend + slope + noise        u' = φ·u + e

The state is (u, trend, slope, a₁, b₁, …), and slope, a and b are random walks. Time is in the
observation's row and not in the transition, so a prediction costs O(n) over any gap and an update
O(n²). Covariances are in units of var e. The row is sometimes misprinted with one block for each
frequency; it needs two, a cosine's and a sine's.
"""

import math

from driftline.numerics.jit import Array, kernel, summing_kernel

NOISE, TREND, SLOPE, WAVES = range(4)


@kernel
def fill_row(frequencies: Array, t: float, row: Array) -> None:
    """row (n,) ← what gives the seasonal part at time t, for frequencies in radians a step."""
    row[NOISE] = row[TREND] = row[SLOPE] = 0.0
    for k in range(len(frequencies)):
        row[WAVES + 2 * k] = math.cos(frequencies[k] * t)
        row[WAVES + 2 * k + 1] = math.sin(frequencies[k] * t)


@kernel
def fill_wander(frequencies: Array, phi: float, trend_memory: float, memory: float, q: Array) -> None:
    """q (n,) ← the variances per step at which each state forgets in about its memory, whatever φ.

    A random walk of variance N/τ² under noise of spectral density N is averaged over τ steps.
    """
    q[NOISE] = 1.0
    q[TREND] = 1 / (1 + ((1 - phi) * trend_memory) ** 2)
    q[SLOPE] = q[TREND] / (4 * trend_memory) ** 2
    for k in range(len(frequencies)):
        gain = (1 - phi) ** 2 + 4 * phi * math.sin(frequencies[k] / 2) ** 2
        q[WAVES + 2 * k] = q[WAVES + 2 * k + 1] = 2 / (gain * memory**2)


@kernel
def noise_over(phi: float, dt: float) -> tuple[float, float]:
    """What is left of u after dt steps, and the variance that it gains."""
    left = phi**dt
    return left, (1 - left * left) / (1 - phi * phi)


@kernel
def predict(mean: Array, cov: Array, q: Array, phi: float, dt: float) -> None:
    """Move dt steps on. Readings closer than a step each get a whole step's noise, so none is exact."""
    left, gained = noise_over(phi, max(dt, 1.0))
    mean[NOISE] *= left
    mean[TREND] += dt * mean[SLOPE]
    for j in range(len(mean)):
        cov[NOISE, j] *= left
        cov[TREND, j] += dt * cov[SLOPE, j]
    for i in range(len(mean)):
        cov[i, NOISE] *= left
        cov[i, TREND] += dt * cov[i, SLOPE]
        cov[i, i] += gained if i == NOISE else dt * q[i]
    cov[TREND, TREND] += q[SLOPE] * dt**3 / 3
    cov[TREND, SLOPE] = cov[SLOPE, TREND] = cov[TREND, SLOPE] + q[SLOPE] * dt**2 / 2
    cov[NOISE, TREND] = cov[TREND, NOISE]


@summing_kernel
def project(mean: Array, cov: Array, row: Array, spread: Array) -> tuple[float, float]:
    """The mean and variance of row·x; spread (n,) ← cov·row. `kalman.project`, with sums that vectorise."""
    value = variance = 0.0
    for i in range(len(mean)):
        total = 0.0
        for j in range(len(mean)):
            total += cov[i, j] * row[j]
        spread[i] = total
        value += row[i] * mean[i]
        variance += row[i] * total
    return value, max(variance, 0.0)


@kernel
def include(
    i: int, mean: Array, cov: Array, spread: Array, value: float, variance: float
) -> tuple[float, float]:
    """What `project` would give with state i added to the row, in O(n)."""
    variance += 2 * spread[i] + cov[i, i]
    for j in range(len(mean)):
        spread[j] += cov[i, j]
    return value + mean[i], variance
