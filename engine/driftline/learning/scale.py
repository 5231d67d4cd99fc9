"""Learning the one unknown scale of a Kalman filter's noises (West and Harrison 1997).

With every covariance a multiple of s², the gains do not depend on s. Its posterior is conjugate,
so forecasts are Student-t. Old errors fade, and a wild one counts only as a large one.
"""

import math

import numpy as np

from driftline.numerics.distributions import normal_logpdf, student_as_normal, student_log_constant
from driftline.numerics.jit import Record, kernel

LARGEST_SQUARE = 16.0  # in variances
STUCK_AFTER = 10  # identical readings
# Nothing can judge the first readings, and a wild one inflates the scale. That shows as a run of
# changes far smaller than the scale allows.
YOUTH, TINY_SQUARE, TINY_RUN = 100, 1e-3, 8

SCALE = np.dtype([("squares", "f8"), ("dof", "f8")])
FEED = np.dtype([("count", "i8"), ("last", "f8"), ("repeats", "i8"), ("tiny", "i8")])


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
    """Count a squared error whose mean is s². `usual` is what was expected of it, or NaN."""
    if square > LARGEST_SQUARE * usual:
        square = LARGEST_SQUARE * usual
    if square > 0 or scale.dof > 0:
        fade = 1 - weight / memory
        scale.squares, scale.dof = fade * scale.squares + weight * square, fade * scale.dof + weight


@kernel
def watch(feed: Record, scale: Record, y: float) -> bool:
    """Note a reading. Says whether to learn from it: a stuck feed would teach that there is no noise."""
    change = y - feed.last if feed.count else math.nan
    feed.count, feed.last = feed.count + 1, y
    feed.repeats = feed.repeats + 1 if change == 0 else 0
    if change != 0:
        feed.tiny = feed.tiny + 1 if change * change < TINY_SQUARE * variance(scale) else 0
    return bool(feed.repeats < (STUCK_AFTER if scale.dof else 1))


@kernel
def is_inflated(feed: Record) -> bool:
    return bool(feed.tiny >= TINY_RUN and feed.count < YOUTH)
