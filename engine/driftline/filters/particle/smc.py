"""What every particle filter shares: weights, the likelihood, resampling and summaries.

A model keeps its particles as float32 arrays, one per component, beside a `cloud` record.
One step of the bootstrap filter (Gordon, Salmond and Smith 1993) is

    if select(cloud, work, u): gather each component by work.ancestors
    move the particles, and write log g(y | x) into work.score
    loglik = weigh(cloud, work)

The auxiliary filter (Pitt and Shephard 1999) writes a guess at the coming log g into
work.score first, and calls `select_ahead` instead.

To offer a choice of scheme, a model declares `resampling: Resampling = RESAMPLING` and passes it
to `workspace`.
"""

import math
from typing import Any, Literal

import numpy as np
from numpy import float32 as f32

from driftline.numerics.elementary import Float, add_with_max32, exp32_within, max32
from driftline.numerics.jit import Array, Record, by_type, kernel, summing_kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill
from driftline.numerics.resampling import multinomial, residual, stratified, systematic
from driftline.settings import setting

Resampling = Literal["systematic", "stratified", "residual", "multinomial"]
RESAMPLING = setting("systematic", "How the particles that survive are chosen.")

RESAMPLE_BELOW = 0.5  # effective sample size, as a share of the particles
LOWEST_LOG_WEIGHT = f32(-40)  # no particle dies for good, and no product of weights is a slow denormal


def cloud(particles: int) -> np.dtype:
    """Log weights whose exponentials sum to 1, and their effective sample size."""
    return layout_of({"ess": "f8", "log_weights": ("f4", (particles,))})


def workspace(particles: int, resampling: Resampling = "systematic") -> np.dtype:
    """A field's name carries the scheme, so that only that one is compiled."""
    vectors = dict.fromkeys(("score", "weights", "spare"), ("f4", (particles,)))
    return layout_of(vectors | {"ancestors": ("u4", (particles,)), resampling: "u1"})


@by_type
def choose_ancestors(work: Any, uniform: Any) -> Any:
    """work.ancestors ∝ work.weights, by the workspace's scheme."""
    schemes = (systematic, stratified, residual, multinomial)
    scheme = next(scheme for scheme in schemes if scheme.__name__ in work.fields)
    return lambda work, uniform: scheme(work.weights, uniform, work.ancestors)


@kernel
def equalise(cloud: Record) -> None:
    fill(cloud.log_weights, -math.log(len(cloud.log_weights)))
    cloud.ess = len(cloud.log_weights)


@summing_kernel
def _normalise(log_weights: Array, weights: Array, top: Float) -> tuple[float, float]:
    """Make exp(log_weights) sum to 1, and leave it in weights. `top` is the largest log weight.

    Returns the log of the sum that it had, and 1/Σw².
    """
    total, squares = f32(0), f32(0)
    for i in range(len(weights)):
        weight = exp32_within(max(LOWEST_LOG_WEIGHT, log_weights[i] - top))
        weights[i] = weight
        total += weight
        squares += weight * weight
    scale, log_total = f32(1) / total, float(top) + math.log(float(total))
    for i in range(len(weights)):
        weights[i] *= scale
        log_weights[i] = max(log_weights[i] - f32(log_total), LOWEST_LOG_WEIGHT)
    return log_total, float(total) ** 2 / float(squares)


@kernel
def weigh(cloud: Record, work: Record) -> float:
    """w ← w·g, normalised and also left in work.weights. Returns log Σ w·g.

    That sum uses the carried weights, so it is the likelihood whether or not the step resampled.
    """
    log_weights = cloud.log_weights
    loglik, cloud.ess = _normalise(log_weights, work.weights, add_with_max32(log_weights, work.score))
    return loglik


@kernel
def select(cloud: Record, work: Record, uniform: float) -> bool:
    """Choose work.ancestors ∝ w if the weights have grown too uneven; says whether it did."""
    if cloud.ess >= RESAMPLE_BELOW * len(cloud.log_weights):
        return False
    _normalise(cloud.log_weights, work.weights, max32(cloud.log_weights))
    choose_ancestors(work, uniform)
    equalise(cloud)
    return True


@kernel
def select_ahead(cloud: Record, work: Record, uniform: float) -> bool:
    """Like `select`, but ∝ w·ĝ, where log ĝ is in work.score.

    Each survivor is left with weight Σ(w·ĝ) / (n·ĝ of its ancestor), which `weigh` completes.
    """
    n = len(cloud.log_weights)
    for i in range(n):
        work.spare[i] = cloud.log_weights[i] + work.score[i]
    log_total, ess = _normalise(work.spare, work.weights, max32(work.spare))
    if ess >= RESAMPLE_BELOW * n:
        return False
    choose_ancestors(work, uniform)
    for i in range(n):
        cloud.log_weights[i] = log_total - math.log(n) - work.score[work.ancestors[i]]
    return True


@summing_kernel
def moments(values: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and standard deviation of values (n,), centred so that float32 suffices."""
    mean, variance = f32(0), f32(0)
    for i in range(len(values)):
        mean += weights[i] * values[i]
    for i in range(len(values)):
        gap = values[i] - mean
        variance += weights[i] * gap * gap
    return float(mean), math.sqrt(float(variance))
