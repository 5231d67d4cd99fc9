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
FIRST_CHANGES, LATER_CHANGES, WILD_RATIO = 5, 8, 15.0

SCALE = np.dtype([("squares", "f8"), ("dof", "f8")])
FEED = np.dtype(
    [(name, "i8") for name in ("count", "repeats", "changes")]
    + [(name, "f8") for name in ("last", "first", "later")]  # a reading, and two largest changes
)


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
        kept = max(1 - weight / memory, 0.0)
        scale.squares, scale.dof = kept * scale.squares + weight * square, kept * scale.dof + weight


@kernel
def fade(scale: Record, dof: float) -> None:
    """Keep s², but as the evidence of at most `dof` errors."""
    if scale.dof > dof:
        scale.squares, scale.dof = scale.squares * dof / scale.dof, dof


@kernel
def watch(feed: Record, y: float) -> bool:
    """Note a reading. Says whether to learn from it: a stuck feed would teach that there is no noise."""
    change = abs(y - feed.last) if feed.count else 0.0
    feed.count, feed.last = feed.count + 1, y
    feed.repeats = 0 if change else feed.repeats + 1
    feed.changes += change > 0
    if feed.changes <= FIRST_CHANGES:
        feed.first = max(feed.first, change)
    else:
        feed.later = max(feed.later, change)
    return bool(feed.changes and feed.repeats < STUCK_AFTER)


@kernel
def began_wildly(feed: Record) -> bool:
    """Nothing can judge the first readings as they come, so the next few do. If so, start again."""
    return bool(feed.changes == FIRST_CHANGES + LATER_CHANGES and feed.first > WILD_RATIO * feed.later)
