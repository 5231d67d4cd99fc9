"""Particle learning (Carvalho, Johannes, Lopes and Polson 2010) of a log variance.

    log y² = h + log ε²        h ~ N(mean, variance) for each particle

With log ε² as a mixture of seven normals (Kim, Shephard and Chib 1998), the density of y and the
law of h given y are both closed. So particles are resampled first, and then moved towards y.
Here the mixture only proposes: the weights are corrected, and the filter is exact.
"""

import math
from typing import Any

import numpy as np
from numpy import float32 as f32

from driftline.numerics.elementary import HALF, ONE, Float, exp32, log32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill
from driftline.numerics.random import Word, fill_normal, fill_uniform

SHARES = np.array([0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750], f32)
MEANS = np.array([-10.12999, -3.97281, -8.56686, 2.77786, 0.61942, 1.79518, -1.08819], f32) - f32(1.2704)
VARIANCES = np.array([5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261], f32)
COMPONENTS = len(SHARES)
SMALLEST_GAP = -12.0  # of log y² from h; the mixture is poor below it, and any smaller y says the same
FARTHEST = f32(60)  # keeps a product of densities clear of denormals


def workspace(particles: int) -> dict[str, Any]:
    """The fields to add to a model's work. The model fills `mean` and `variance`, those of the coming h."""
    vector = ("f4", (particles,))
    scratch = layout_of(dict.fromkeys(("total", "point", "noise", "offset", "width"), vector))
    return {"target": "f8", "mean": vector, "variance": vector, "proposal": scratch}


@inline_kernel
def _term(k: int, gap: Float, variance: Float) -> Float:
    """√2π times component k's share of the density of a gap that has this much more variance."""
    precision = ONE / (variance + VARIANCES[k])
    distance = HALF * (gap - MEANS[k]) * (gap - MEANS[k]) * precision
    return SHARES[k] * np.sqrt(precision) * exp32(-min(distance, FARTHEST))


@kernel
def _predict(mean: Array, variance: Array, target: float, total: Array) -> None:
    fill(total, 0.0)
    for k in range(COMPONENTS):
        for i in range(len(mean)):
            total[i] += _term(k, f32(target) - mean[i], variance[i])


@kernel
def look_ahead(size: float, work: Record) -> float:
    """work.cloud.score ← the log density of the target log y², up to a constant. Returns that target."""
    target, score = max(math.log(max(size * size, 1e-300)), work.mean[0] + SMALLEST_GAP), work.cloud.score
    _predict(work.mean, work.variance, target, score)
    for i in range(len(score)):
        score[i] = log32(score[i])
    return float(target)


@kernel
def propose(state: Record, work: Record, stream: Word, step: int, purpose: int) -> None:
    """Draw state.h given work.target, and add log(prior/proposal) to the weights.

    That ratio is p̃(target)/g̃(target − h), under the mixture. Draws under `purpose` and the next.
    """
    h, mean, variance, target, scratch = state.h, work.mean, work.variance, work.target, work.proposal
    _predict(mean, variance, target, scratch.total)
    fill_uniform(scratch.point, stream, step, purpose)
    fill_normal(scratch.noise, stream, step, purpose + 1)
    for k in range(COMPONENTS):
        for i in range(len(h)):
            reached = scratch.point[i] > 0  # the last component to be reached is the one drawn
            scratch.offset[i] = MEANS[k] if reached else scratch.offset[i]
            scratch.width[i] = VARIANCES[k] if reached else scratch.width[i]
            scratch.point[i] -= _term(k, f32(target) - mean[i], variance[i]) / scratch.total[i]
    for i in range(len(h)):
        gain = variance[i] / (variance[i] + scratch.width[i])
        error = f32(target) - scratch.offset[i] - mean[i]
        h[i] = mean[i] + gain * error + np.sqrt(gain * scratch.width[i]) * scratch.noise[i]
    fill(scratch.width, 0.0)
    _predict(h, scratch.width, target, scratch.point)
    for i in range(len(h)):
        state.cloud.log_weights[i] += log32(scratch.total[i] / scratch.point[i])
