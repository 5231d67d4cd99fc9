"""Sequential Monte Carlo: weights, the likelihood, resampling and summaries. `driver` puts them in order.

A model keeps its particles as arrays, one per component, beside a `cloud` record. To offer a choice
of scheme, it declares `resampling: Resampling = RESAMPLING` and passes that to `workspace`.
"""

import math
from typing import Any, Literal

import numpy as np
from numpy import float32 as f32

from driftline.numerics.elementary import (
    Float,
    add_with_max32,
    exp32_within,
    from_ordered_bits,
    max32,
    ordered_bits,
)
from driftline.numerics.jit import Array, Record, by_type, inline_kernel, kernel, summing_kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill
from driftline.numerics.resampling import gather, gather_rows, multinomial, residual, stratified, systematic
from driftline.settings import setting

Resampling = Literal["systematic", "stratified", "residual", "multinomial"]
RESAMPLING = setting("systematic", "How the particles that survive are chosen.")

RESAMPLE_BELOW = 0.5  # effective sample size, as a share of the particles
LOWEST_LOG_WEIGHT = f32(-40)  # no particle dies for good, and no product of weights is a slow denormal
HOPELESS = -60.0  # a particle's score, below the best


def particles_setting(default: int) -> Any:
    return setting(default, "Particles per key.", ge=16, le=2**18, multiple_of=4)


def cloud(particles: int) -> np.dtype:
    """Log weights whose exponentials sum to 1, and their effective sample size."""
    return layout_of({"ess": "f8", "log_weights": ("f4", (particles,))})


def workspace(particles: int, resampling: Resampling = "systematic") -> np.dtype:
    """A field's name carries the scheme, so that only that one is compiled.

    `purpose` is that of the driver's one random draw: 0, unless a model has several clouds to tell apart.
    """
    vectors = dict.fromkeys(("score", "weights", "spare"), ("f4", (particles,)))
    return layout_of(
        vectors
        | {"wide": ("f8", (particles,)), "ancestors": ("u4", (particles,)), resampling: "u1", "purpose": "i8"}
    )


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
def narrow_scores(work: Record, points: Array) -> float:
    """work.score ← the float64 scores in work.wide, less the best, which it returns. points is (d, n).

    If none is finite, the reading counts as missing and that is NaN. No weight is ever quite 0, so a
    particle that is hopeless or not finite joins the best one.
    """
    scores, top = work.wide, _best_finite(work.wide, points)
    unexplained = not math.isfinite(top)
    if unexplained:
        fill(scores, 0.0)
        top = _best_finite(scores, points)
    hopeless = 0
    for i in range(len(scores)):
        kept = scores[i] - top >= HOPELESS
        work.score[i], hopeless = scores[i] - top if kept else 2 * HOPELESS, hopeless + (not kept)
    if hopeless:
        best = 0
        while scores[best] < top:
            best += 1
        for row in points:
            for i in range(len(row)):
                row[i] = row[best] if work.score[i] < HOPELESS else row[i]
    return math.nan if unexplained else top


@inline_kernel
def _best_finite(scores: Array, points: Array) -> float:
    """The top score, once those that are not finite, or whose points are not, have been made −inf."""
    best = ordered_bits(-math.inf)
    for i in range(len(scores)):
        size = abs(scores[i])
        for k in range(len(points)):
            size += abs(points[k, i])
        scores[i] = scores[i] if size < math.inf else -math.inf
        best = max(best, ordered_bits(scores[i]))
    return from_ordered_bits(best)


@kernel
def weigh(cloud: Record, work: Record) -> float:
    """w ← w·g, normalised and also left in work.weights. Returns log Σ w·g.

    That sum uses the carried weights, so it is the likelihood whether or not the step resampled.
    """
    log_weights = cloud.log_weights
    loglik, cloud.ess = _normalise(log_weights, work.weights, add_with_max32(log_weights, work.score))
    return loglik


@kernel
def select(cloud: Record, work: Record, uniform: float, guessed: bool) -> bool:
    """Choose work.ancestors ∝ w if the weights have grown too uneven; says whether it did.

    If `guessed`, it is ∝ w·ĝ, where log ĝ is in work.score. Each survivor is then left with weight
    Σ(w·ĝ) / (n·ĝ of its ancestor), which `weigh` completes.
    """
    n = len(cloud.log_weights)
    if not guessed and cloud.ess >= RESAMPLE_BELOW * n:
        return False
    for i in range(n):
        work.spare[i] = cloud.log_weights[i] + (work.score[i] if guessed else f32(0))
    log_total, ess = _normalise(work.spare, work.weights, max32(work.spare))
    if guessed and ess >= RESAMPLE_BELOW * n:
        return False
    choose_ancestors(work, uniform)
    if guessed:
        for i in range(n):
            cloud.log_weights[i] = log_total - math.log(n) - work.score[work.ancestors[i]]
    else:
        equalise(cloud)
    return True


@by_type
def follow(arrays: Any, work: Any) -> Any:
    """Put a tuple of arrays, each (n,) or (k, n) and of either precision, in the order of work.ancestors."""
    if not len(arrays):
        return lambda arrays, work: None
    reorder, wide = gather if arrays[0].ndim == 1 else gather_rows, arrays[0].dtype.bitwidth == 64

    def first_then_rest(arrays: Any, work: Record) -> None:
        if wide:
            reorder(arrays[0], work.ancestors, work.wide)
        else:
            reorder(arrays[0], work.ancestors, work.spare)
        follow(arrays[1:], work)

    return first_then_rest


@by_type
def moments(values: Any, weights: Any) -> Any:
    """The weighted mean and standard deviation of values (n,), in their own precision."""
    chosen = _moments32 if values.dtype.bitwidth == 32 else _moments64
    return lambda values, weights: chosen(values, weights)


@summing_kernel
def _moments64(values: Array, weights: Array) -> tuple[float, float]:
    """float32 weights sum to 1 too roughly for values that are large beside their spread."""
    total = mean = variance = 0.0
    for i in range(len(values)):
        total += weights[i]
        mean += weights[i] * values[i]
    mean /= total
    for i in range(len(values)):
        variance += weights[i] * (values[i] - mean) ** 2
    return mean, math.sqrt(variance / total)


@summing_kernel
def _moments32(values: Array, weights: Array) -> tuple[float, float]:
    mean, variance = f32(0), f32(0)
    for i in range(len(values)):
        mean += weights[i] * values[i]
    for i in range(len(values)):
        gap = values[i] - mean
        variance += weights[i] * gap * gap
    return float(mean), math.sqrt(float(variance))


@summing_kernel
def concentration(weights: Array) -> float:
    """Σw², the inverse of the effective sample size."""
    total = f32(0)
    for i in range(len(weights)):
        total += weights[i] * weights[i]
    return float(total)
