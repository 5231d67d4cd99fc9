"""The skewed t of Hansen (1994), with mean 0 and variance 1.

    ε = (X − m)/s,   X is (1 − γ)·U below 0 and (1 + γ)·U above,   U is Student's t scaled to variance 1

`shape` is log(ν − 2), as in `tails`, whose table gives the distribution function. γ < 0 leans left.
"""

import math

from numpy import float32 as f32

from driftline.numerics import tails
from driftline.numerics.distributions import deviate_between, student_log_constant
from driftline.numerics.jit import inline_kernel, kernel


@inline_kernel
def _constants(shape: float, skew: float) -> tuple[float, float, float, float]:
    """ν, the log density at 0 of a standard t, and the mean and standard deviation of X/√(1 − 2/ν)."""
    dof = 2 + math.exp(shape)
    log_peak = student_log_constant(dof)
    mean = 4 * skew * math.exp(log_peak) * dof / (dof - 1)
    return dof, log_peak, mean, math.sqrt((1 + 3 * skew * skew) * dof / (dof - 2) - mean * mean)


@inline_kernel
def _log_student(t: float, dof: float, log_peak: float) -> float:
    return log_peak - (dof + 1) / 2 * math.log1p(t * t / dof)


@inline_kernel
def _beyond(t: float, shape: float) -> float:
    """P(T > t) for a standard t, and t ≥ 0."""
    log_size = f32(math.log(max(t, 1e-9)))
    return 0.5 * math.exp(float(tails.look_up(tails.LOG_TWO_TAILS, tails.STUDENT, f32(shape), log_size)))


@kernel
def logpdf(value: float, shape: float, skew: float) -> float:
    dof, log_peak, mean, sd = _constants(shape, skew)
    x = sd * value + mean
    return math.log(sd) + _log_student(x / (1 - skew if x < 0 else 1 + skew), dof, log_peak)


@kernel
def as_normal(value: float, shape: float, skew: float) -> float:
    """The normal deviate with as much below it."""
    _, _, mean, sd = _constants(shape, skew)
    x = sd * value + mean
    stretch = 1 - skew if x < 0 else 1 + skew
    tail = stretch * _beyond(abs(x) / stretch, shape)
    return deviate_between(tail, 1 - tail) * (1 if x < 0 else -1)


@kernel
def lower_tail(level: float, shape: float, skew: float) -> tuple[float, float]:
    """The quantile at a small level, by Newton's method on logarithms, and the mean below it."""
    dof, log_peak, mean, sd = _constants(shape, skew)
    wanted, t = level / (1 - skew), 3.0
    for _ in range(3):
        tail = _beyond(t, shape)
        t *= (tail / wanted) ** (tail / (t * math.exp(_log_student(t, dof, log_peak))))
    deeper = (dof + t * t) / (dof - 1) * math.exp(_log_student(t, dof, log_peak)) / wanted
    return (-(1 - skew) * t - mean) / sd, (-(1 - skew) * deeper - mean) / sd
