"""Recursive maximum likelihood by Gauss-Newton steps (Ljung and Söderström 1983).

    θ ← θ + P·s/(1 + s'Ps)        P ← P − Pss'P/(1 + s'Ps)

The score s is the slope of the latest log density. A model finds it by running, beside its filter,
one more for each parameter, with that parameter raised by NUDGE. Parameters should be logs or the like.
"""

import numpy as np

from driftline.learning.least_squares import regress, reset
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import dot

NUDGE = 1e-4
LARGEST_SCORE = 8.0
WIDEST = 0.5  # variance of a parameter
# Memory is at most this share of the steps so far, since early scores come from poor parameters.
RECENT = 0.15


def record(size: int) -> np.dtype:
    return layout_of({"count": "i8", "point": ("f8", (1, size)), "cov": ("f8", (size, size))})


def workspace(size: int) -> np.dtype:
    return layout_of({"scores": ("f8", (size,)), "spread": ("f8", (size,)), "target": ("f8", (1,))})


@kernel
def begin(ascent: Record) -> None:
    ascent.count = 0
    reset(ascent.cov, WIDEST)


@kernel
def doubt(ascent: Record, i: int, variance: float) -> None:
    """Allow that parameter i has moved by this variance."""
    ascent.cov[i, i] = max(ascent.cov[i, i], min(ascent.cov[i, i] + variance, WIDEST))


@kernel
def climb(ascent: Record, work: Record, fading: Array, bounds: Array) -> None:
    """Take a step along work.scores (n,), inside bounds (n, 2). fading (n,) is 1/memory."""
    point, scores = ascent.point[0], work.scores
    ascent.count += 1
    for i in range(len(point)):
        scores[i] = min(max(scores[i], -LARGEST_SCORE), LARGEST_SCORE)
        doubt(ascent, i, ascent.cov[i, i] * max(fading[i], 1 / (10 + RECENT * ascent.count)))
    work.target[0] = dot(point, scores) + 1  # the step is that of a regression whose error is 1
    regress(ascent.point, ascent.cov, scores, work.target, work.spread)
    for i in range(len(point)):
        point[i] = min(max(point[i], bounds[i, 0]), bounds[i, 1])
