"""The particle smoother: backward simulation (Godsill, Doucet and West 2004).

A path that stands at x' steps back to particle j with probability ∝ w[j]·p(x' | x[j]). It may
choose any particle, not just its ancestor, so the early states do not collapse onto a few.
"""

import functools
import math
from typing import Any

import numpy as np

from driftline.numerics.jit import Array, compile_entry, inline_kernel, kernel
from driftline.numerics.random import Word, uniform

# Purposes of random draws, clear of those of any filter.
PROPOSE, ACCEPT, EXACT = range(2**31, 2**31 + 3)
PARTICLES_PER_TRY = 8  # after particles / this many rejections, weighing them all is cheaper
FINEST = 1e-12  # of a state's size: the deviation that stands in for 0


@inline_kernel
def _distance(point: Array, centres: Array, precisions: Array, j: int) -> float:
    total = 0.0
    for a in range(len(point)):
        total += ((point[a] - centres[a, j]) * precisions[a, j]) ** 2
    return total


@inline_kernel
def _pick(cumulative: Array, draw: float) -> int:
    target, low, size = draw * cumulative[-1], 0, len(cumulative)
    while size > 1:
        half = size // 2
        low, size = low + half * (cumulative[low + half - 1] < target), size - half
    return low


@kernel
def _accumulate(log_weights: Array, cumulative: Array) -> None:
    top, total = -math.inf, 0.0
    for j in range(len(log_weights)):
        top = max(top, log_weights[j])
    for j in range(len(log_weights)):
        total += math.exp(log_weights[j] - top)
        cumulative[j] = total


def _sweep(
    log_weights: Array,
    points: Array,
    centres: Array,
    precisions: Array,
    paths: Array,
    stream: Word,
    first_step: int,
    chosen: Array,
    scratch: Array,
) -> None:
    """Rejection sampling (Douc et al. 2011), cut short by the exact draw (Dau and Chopin 2023)."""
    cumulative, scores, n = scratch[0], scratch[1], log_weights.shape[1]
    for t in range(len(log_weights) - 1, -1, -1):
        _accumulate(log_weights[t], cumulative)
        step, draws, ahead, scale = first_step + t, 0, centres[t], precisions[t]
        for k in range(len(paths)):
            path, j = paths[k], 0
            for _ in range(n // PARTICLES_PER_TRY):
                draws += 1
                j = _pick(cumulative, uniform(stream, step, PROPOSE, draws))
                if uniform(stream, step, ACCEPT, draws) < math.exp(-0.5 * _distance(path, ahead, scale, j)):
                    break
            else:
                for i in range(n):
                    scores[i] = log_weights[t, i] - 0.5 * _distance(path, ahead, scale, i)
                _accumulate(scores, scores)
                j = _pick(scores, uniform(stream, step, EXACT, k))
            chosen[t, k] = j
            for b in range(len(path)):
                path[b] = points[t, b, j]


@functools.cache
def _compiled() -> Any:
    return compile_entry(_sweep)


def simulate(
    log_weights: Array, points: Array, centres: Array, sds: Array, paths: Array, stream: int, step: int
) -> Array:
    """The particle that each path takes at each row: (T, M).

    Particle j of row t is points[t, :, j], (T, d, N), with log_weights (T, N). It moves to independent
    normals with those centres and sds; infinite sds mean that nothing follows. paths (M, d) float64
    stand at the row after the last, and are left at the first, whose number is `step`.
    """
    usable = np.isfinite(centres) & ~np.isnan(sds)
    centres = np.where(usable, centres, 0.0)
    precisions = 1 / np.fmax(sds, FINEST * np.abs(centres).max(axis=2, keepdims=True) + 1e-100)
    heights = np.log(np.where(precisions > 0, precisions, 1)).sum(axis=1)
    log_weights = np.where(usable.all(axis=1), log_weights + heights, -np.inf)
    given = (log_weights, points, centres, np.broadcast_to(precisions, points.shape))
    chosen, scratch = np.zeros((len(points), len(paths)), np.int64), np.zeros((2, points.shape[2]))
    _compiled()(
        *(np.require(x, float, ["C", "W"]) for x in given), paths, np.uint64(stream), step, chosen, scratch
    )
    return chosen
