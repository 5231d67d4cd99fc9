"""A normal with one half stretched and the other squeezed, rescaled to mean 0 and variance 1.

    ε = (X − m)/s,   X has density φ(x/(1 − γ)) below 0 and φ(x/(1 + γ)) above

This is the skewed t of Hansen (1994) with normal tails. γ = 0 is the normal; γ < 0 leans left.
"""

import math

import numpy as np
from numpy import float32 as f32

from driftline.numerics.distributions import LOG_2PI
from driftline.numerics.elementary import HALF, ONE, Float, log32
from driftline.numerics.jit import Array, inline_kernel

MEAN_PER_SKEW = f32(math.sqrt(8 / math.pi))
VARIANCE_PER_SKEW_SQUARED = f32(3 - 8 / math.pi)


@inline_kernel
def _unstandardised(value: Float, skew: Float) -> tuple[Float, Float]:
    """X, and s²."""
    variance = ONE + VARIANCE_PER_SKEW_SQUARED * skew * skew
    return np.sqrt(variance) * value + MEAN_PER_SKEW * skew, variance


@inline_kernel
def log_shape(value: Float, skew: Float) -> Float:
    """The log density plus ½·log 2π, in the precision of `value`. Vectorises."""
    x, variance = _unstandardised(value, skew)
    z = (x - skew * abs(x)) * (ONE / (ONE - skew * skew))  # x/(1 ∓ γ), with no division that depends on x
    return HALF * (log32(f32(variance)) - z * z)


@inline_kernel
def logpdf(error: float, variance: float, skew: float) -> float:
    """The log density of √variance·ε."""
    return float(log_shape(error / math.sqrt(variance), skew)) - 0.5 * (LOG_2PI + math.log(variance))


@inline_kernel
def below(value: float, skew: float) -> float:
    """P(ε < value). For the upper tail, call it with both signs flipped."""
    x = _unstandardised(value, skew)[0]
    if x < 0:
        return 0.5 * (1 - skew) * math.erfc(-x / (1 - skew) / math.sqrt(2))
    return 1 - 0.5 * (1 + skew) * math.erfc(x / (1 + skew) / math.sqrt(2))


def _mean_and_sd(skew: float) -> tuple[float, float]:
    """m and s, in full precision for work outside kernels."""
    return float(MEAN_PER_SKEW) * skew, math.sqrt(1 + float(VARIANCE_PER_SKEW_SQUARED) * skew**2)


def log_shapes(values: Array, skew: float) -> Array:
    mean, sd = _mean_and_sd(skew)
    x = sd * values + mean
    return np.asarray(math.log(sd) - (x / (1 + skew * np.sign(x))) ** 2 / 2)


def sample(rng: np.random.Generator, skew: float, size: int) -> Array:
    mean, sd = _mean_and_sd(skew)
    sides = np.where(rng.random(size) < (1 - skew) / 2, skew - 1, skew + 1)
    return (sides * np.abs(rng.standard_normal(size)) - mean) / sd
