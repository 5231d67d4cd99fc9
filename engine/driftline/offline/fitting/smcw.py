"""Stochastic approximation on a smoothed likelihood: SA-SMCw and ASA-SMCw (Wang 2018, chapter 3).

One run of the filter at θ₀ gives paths of the hidden state, and with them, smoothly in θ,

    log L(θ)/L(θ₀) ≈ log mean p_θ(path, readings)/p_θ₀(path, readings)

SA takes one gradient step on that and runs the filter again. ASA takes up to ten.

Departures from the thesis: the paths are drawn backwards, since a filter's own share one ancestor
on a long series. Steps are measured in standard errors, so the gain 5/(n + 5) needs no tuning. And
n counts only reversals of direction (Kesten's rule, 1958), so a distant start keeps a high gain.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

from driftline.declare.fitting import DrawPaths
from driftline.errors import ConfigError
from driftline.numerics.jit import Array
from driftline.offline.fitting.likelihood import Likelihood, Progress

PATHS = 100
INNER_STEPS = 10
FEWEST_PATHS = PATHS / 4  # the least effective sample size at which importance weights are trusted
LONGEST_MOVE = 0.5  # in coordinates
RESCALE_EVERY = 4


class Smoothed:
    """The log-likelihood ratio to one point, by importance sampling of paths drawn there."""

    def __init__(
        self, likelihood: Likelihood, draw: DrawPaths, point: Array, rng: np.random.Generator
    ) -> None:
        self._space = likelihood.space
        model = self._space.model(self._space.numbers(point))
        self._densities = [
            draw(model, likelihood.trace(model, each), each.readings(model), PATHS, rng)
            for each in likelihood.series
        ]
        self._drawn = np.array([density(model) for density in self._densities])

    def _log_weights(self, point: Array) -> Array:
        """(keys, paths)"""
        with contextlib.suppress(ConfigError, np.linalg.LinAlgError):
            model = self._space.model(self._space.numbers(point))
            return np.asarray([density(model) for density in self._densities] - self._drawn)
        return np.full_like(self._drawn, -np.inf)

    def __call__(self, point: Array) -> float:
        return float(np.sum(logsumexp(self._log_weights(point), axis=1) - math.log(PATHS)))

    def effective_paths(self, point: Array) -> float:
        return float(1 / np.sum(softmax(self._log_weights(point), axis=1) ** 2, axis=1).max())


def approximate(
    likelihood: Likelihood,
    draw: DrawPaths,
    accelerated: bool,
    spsa: bool,
    iterations: int | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Array:
    """Robbins-Monro iteration, with Polyak averaging over the last half of the iterates."""
    size, visited = likelihood.space.size, [np.zeros(likelihood.space.size)]
    iterations = iterations or (16 if accelerated else 60) * (3 if spsa else 1)
    point, share = np.zeros(size), 1 / size if spsa else 1.0  # SPSA overshoots along its one direction
    turns, last = 0, np.zeros(size)
    for n in range(iterations):
        progress("Approximating", n / iterations)
        if n % RESCALE_EVERY == 0:
            axes = _standard_errors(likelihood, point)
        smoothed = Smoothed(likelihood, draw, point, rng)
        gain, width = 5 * share / (turns * share + 5), 0.05 * (n + 1) ** (-1 / 3)
        for inner in range(INNER_STEPS if accelerated else 1):
            directions = rng.choice([-1.0, 1.0], (1, size)) if spsa else np.eye(size)
            move = gain * axes @ _gradient(smoothed, point, axes, directions, width)
            moved = point + move * LONGEST_MOVE / max(np.abs(move).max(), LONGEST_MOVE)
            value = smoothed(moved)
            if not math.isfinite(value):
                break
            trusted = smoothed.effective_paths(moved) >= FEWEST_PATHS and value > smoothed(point)
            point = moved if trusted or not inner else point
            if not trusted:
                break
        step = point - visited[-1]
        turns += bool(np.linalg.solve(axes, step) @ np.linalg.solve(axes, last) < 0)
        visited, last = [*visited, point], step
    return np.asarray(np.mean(visited[1 + iterations // 2 :], axis=0))


def _gradient(
    smoothed: Callable[[Array], float], point: Array, axes: Array, directions: Array, width: float
) -> Array:
    """Along `axes`, from a central difference in each of `directions`."""
    rises = np.array(
        [smoothed(point + step) - smoothed(point - step) for step in width * directions @ axes.T]
    )
    return np.asarray(np.where(np.isfinite(rises), rises, 0) @ directions / (2 * width))


def _standard_errors(likelihood: Likelihood, point: Array, width: float = 0.25) -> Array:
    """A square root of the inverse information, estimated by the outer product of the scores (BHHH)."""
    steps = width * np.eye(len(point))
    candidates = np.array([likelihood.space.numbers(each) for each in (*(point + steps), *(point - steps))])
    above, below = np.split(np.array(list(likelihood.scores(candidates))), 2)
    scores = np.nan_to_num(above - below) / (2 * width)
    scores -= scores.mean(axis=1, keepdims=True)
    information, directions = np.linalg.eigh(scores @ scores.T)
    return np.asarray(directions / np.sqrt(information.clip(0) + 1))
