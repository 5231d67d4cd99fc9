"""Learning the one unknown scale of a Kalman filter's noises (West and Harrison 1997).

With every covariance a multiple of s², the gains do not depend on s. Its posterior is conjugate,
so forecasts are Student-t. Old errors fade, and a wild one counts only as a large one.
"""

import math

import numpy as np

from driftline.numerics.distributions import normal_logpdf, student_as_normal, student_log_constant
from driftline.numerics.jit import Record, kernel

LARGEST_SQUARE = 16.0  # in variances
YOUNG = 50  # readings; a scale that falls within them came from a wild start
DOF_AFTER_FALL = 10.0  # how many errors a scale counts for, once it has been cut to suit a calmer feed

SCALE = np.dtype([("squares", "f8"), ("dof", "f8")])


@kernel
def variance(scale: Record) -> float:
    """s²; NaN before any error."""
    return float(scale.squares / scale.dof)


@kernel
def widened(square: float, dof: float) -> float:
    """A Student-t's variance, from its squared scale; NaN while it has next to none."""
    return square / (1 - 2 / dof) if dof > 2.5 else math.nan


@kernel
def score(error: float, square: float, dof: float) -> tuple[float, float]:
    """An error's log density, and the normal deviate that is as rare. Infinite `dof`: a known scale."""
    t = min(abs(error) / math.sqrt(square), 1e150)
    if dof == math.inf:
        return normal_logpdf(error, square), math.copysign(t, error)
    density = student_log_constant(dof) - 0.5 * (math.log(square) + (dof + 1) * math.log1p(t * t / dof))
    return density, math.copysign(student_as_normal(t, dof), error)


@kernel
def learn(scale: Record, square: float, usual: float, weight: float, memory: float) -> None:
    """Exponentially weighted mean of squared errors, each winsorised at 16 times `usual` unless NaN."""
    if square > LARGEST_SQUARE * usual:
        square = LARGEST_SQUARE * usual
    if square > 0 or scale.dof > 0:
        kept = max(1 - weight / memory, 0.0)
        scale.squares, scale.dof = kept * scale.squares + weight * square, kept * scale.dof + weight


@kernel
def fade(scale: Record, dof: float) -> None:
    """Keep s², but as the evidence of at most `dof` errors."""
    if scale.dof > dof:
        scale.squares, scale.dof = scale.squares * dof / scale.dof, dof
