"""The implicit particle filter's proposal, by the quadratic map (Chorin, Morzfeld and Tu 2010, 2013).

A particle takes k steps x ← mean(x) + sd(x)·e_j before the reading. All its noise e (k·n,) is drawn
at once, near the minimum μ of

    F(e) = e'e/2 − log g(y | x_k(e))

from N(μ, H⁻¹), where H = I + J'J is F's curvature. (The 2013 chapter factors H where H⁻¹ is needed.)
J = L'G, with G = ∂x_k/∂e and LL' the curvature of −log g in x_k, so only n × n systems are solved.
The weight is exact however rough μ and H are. `move` is a law and `score` is log g, as in `adaptive_grid`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import (
    cholesky,
    cholesky_solve,
    copy_matrix,
    copy_vector,
    dot,
    fill,
    multiply,
)

LONGEST_PATH = 64  # steps drawn at once
NEWTON_STEPS = 10
HALVINGS = 8
SETTLED = 0.01  # a fall in F that is not worth another step


def workspace(states: int) -> np.dtype:
    noises = LONGEST_PATH * states
    return layout_of(
        dict.fromkeys(("noise", "trial", "change"), ("f8", (noises,)))
        | dict.fromkeys(("point", "mean", "sd", "gradient", "nudges", "small"), ("f8", (states,)))
        | dict.fromkeys(("onward", "slope", "product", "curvature", "system"), ("f8", (states, states)))
        | dict.fromkeys(("path", "sds"), ("f8", (LONGEST_PATH + 1, states)))
        | dict.fromkeys(("g", "j"), ("f8", (states, noises)))
        | {"normals": ("f4", (noises + 4 * states,))}
    )


@kernel
def propose(
    x: Array,
    work: Record,
    move: Callable[..., None],
    score: Callable[..., float],
    y: Array,
    t: int,
    steps: int,
    context: Any,
) -> float:
    """Move x (n,) through the steps that end at t. Returns log(transition density / proposal density).

    The caller first puts (steps + 1)·n standard normals in work.normals.
    """
    n, size, end = len(x), steps * len(x), work.path[steps]
    noise, trial, change = work.noise[:size], work.trial[:size], work.change[:size]
    copy_vector(x, work.path[0])
    fill(noise, 0.0)
    fill(change, 0.0)
    cost, log_det = math.inf, math.nan
    for _ in range(NEWTON_STEPS):
        tried = math.nan
        for halving in range(HALVINGS):
            for i in range(size):
                trial[i] = noise[i] - change[i] * 0.5**halving
            _follow(work, trial, move, t, context)
            tried = dot(trial, trial) / 2 - score(end, y, t, context)
            if tried < cost:
                break
        if not tried < cost:
            break
        cost = tried
        copy_vector(trial, noise)
        _sensitivity(work, noise, move, t, context)
        _curvature(work, size, score, y, t, context)
        log_det = _factor(work, size)
        for i in range(size):
            trial[i] = noise[i]
            for k in range(n):
                trial[i] += work.g[k, i] * work.gradient[k]
        copy_vector(trial, change)
        _solve(work, change)
        if not dot(trial, change) > 2 * SETTLED:
            for i in range(size):
                noise[i] -= change[i]
            break
    # H⁻¹(ξ + J'η) has covariance H⁻¹ for standard normal ξ and η.
    for i in range(size):
        change[i] = work.normals[i]
        for k in range(n):
            change[i] += work.j[k, i] * work.normals[size + k]
    _solve(work, change)
    distance = dot(change, change)
    for k in range(n):
        distance += dot(change, work.j[k]) ** 2
    usable = math.isfinite(log_det + distance + dot(noise, noise))
    for i in range(size):
        noise[i] = noise[i] + change[i] if usable else work.normals[i]
    _follow(work, noise, move, t, context)
    copy_vector(end, x)
    return (distance - dot(noise, noise)) / 2 - log_det if usable else 0.0


@kernel
def _follow(work: Record, noise: Array, move: Callable[..., None], t: int, context: Any) -> None:
    """work.path ← the states that this noise leads to."""
    n = len(work.point)
    steps = len(noise) // n
    for j in range(steps):
        move(work.path[j], t - steps + j + 1, context, work.mean, work.sds[j])
        for i in range(n):
            work.path[j + 1, i] = work.mean[i] + work.sds[j, i] * noise[j * n + i]


@kernel
def _sensitivity(work: Record, noise: Array, move: Callable[..., None], t: int, context: Any) -> None:
    """work.g ← G along work.path, by the chain rule from the last step back."""
    n, onward = len(work.point), work.onward
    steps = len(noise) // n
    for i in range(n):
        for k in range(n):
            onward[i, k] = i == k
    for j in range(steps - 1, -1, -1):
        for k in range(n):
            for i in range(n):
                work.g[i, j * n + k] = onward[i, k] * work.sds[j, k]
        if j == 0:
            break
        for k in range(n):
            nudge = 1e-7 * (abs(work.path[j, k]) + work.sds[j, k]) or 1e-7
            copy_vector(work.path[j], work.point)
            work.point[k] += nudge
            move(work.point, t - steps + j + 1, context, work.mean, work.sd)
            for i in range(n):
                moved = work.mean[i] + work.sd[i] * noise[j * n + i]
                work.slope[i, k] = (moved - work.path[j + 1, i]) / nudge
        multiply(onward, work.slope, work.product)
        copy_matrix(work.product, onward)


@kernel
def _curvature(work: Record, size: int, score: Callable[..., float], y: Array, t: int, context: Any) -> None:
    """The gradient and curvature of −log g at the path's end, by central differences."""
    n, point, nudges = len(work.point), work.point, work.nudges
    for i in range(n):
        nudges[i] = 1e-3 * math.sqrt(dot(work.g[i, :size], work.g[i]))
        work.gradient[i] = 0.0
        for k in range(i + 1):
            work.curvature[i, k] = 0.0
            for corner in range(4 if nudges[i] * nudges[k] > 0 else 0):
                a, b = 1 - 2 * (corner // 2), 1 - 2 * (corner % 2)
                copy_vector(work.path[size // n], point)
                point[i] += a * nudges[i]
                point[k] += b * nudges[k]
                cost = -score(point, y, t, context)
                work.curvature[i, k] += a * b * cost / (4 * nudges[i] * nudges[k])
                if i == k and a == b:
                    work.gradient[i] += a * cost / (4 * nudges[i])


@kernel
def _factor(work: Record, size: int) -> float:
    """work.j ← J, without directions that curve the wrong way; factor I + JJ'. Returns ½·log det H."""
    n, log_det = len(work.point), 0.0
    cholesky(work.curvature)
    for k in range(n):
        for i in range(size):
            work.j[k, i] = 0.0
            for row in range(k, n):
                work.j[k, i] += work.curvature[row, k] * work.g[row, i]
        for other in range(k + 1):
            work.system[k, other] = (k == other) + dot(work.j[k, :size], work.j[other])
    cholesky(work.system)
    for k in range(n):
        log_det += math.log(work.system[k, k])
    return log_det


@kernel
def _solve(work: Record, vector: Array) -> None:
    """v ← H⁻¹v = v − J'(I + JJ')⁻¹Jv."""
    small = work.small
    for k in range(len(small)):
        small[k] = dot(vector, work.j[k])
    cholesky_solve(work.system, small)
    for k in range(len(small)):
        for i in range(len(vector)):
            vector[i] -= work.j[k, i] * small[k]
