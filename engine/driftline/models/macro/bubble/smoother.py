"""The exact smoother: Hamilton's filter, forwards and backwards, on a grid over the first bubble.

Every change in the bubble is observed, so one value fixes all the others. With an anchor, the grid is
over the norm's error instead, in deviations, which wanders as an Ornstein-Uhlenbeck process.
Each step has the parameters that the filter then had.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, stats

from driftline.declare.smoothing import Smoother, Trace
from driftline.filters.discrete.discrete_smoother import moments
from driftline.models.macro.bubble import regimes
from driftline.numerics.jit import Array

NODES = np.linspace(-10, 10, 201)  # in the filter's last deviations, about its last mean
ERRORS = np.linspace(-5, 5, 101)
TINY = 1e-300


def exact_smoother(memory: float | None) -> Smoother:
    """`memory` is that of the norm in quarters, or None with no anchor."""

    def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
        mixtures, outputs = trace.states["mixture"], trace.outputs
        changes = np.nan_to_num(outputs["bubble_change"])
        if memory:
            bubbles = outputs["bubble"][:, None] + outputs["bubble_sd"][:, None] * ERRORS
            bubbles = np.where(np.isnan(bubbles), ERRORS, bubbles)
            moves = _wandering(np.nan_to_num(outputs["elapsed"]) / memory)
        else:
            bubbles = _nodes(mixtures[-1]) + (changes.cumsum() - changes.sum())[:, None]
            moves = [np.eye(len(NODES))] * len(changes)
        before = bubbles - changes[:, None]
        chains, likelihoods = _steps(trace, before)
        masses = np.empty(likelihoods.shape)
        masses[0] = _belief(mixtures[0], bubbles[0])
        for t in range(1, len(masses)):
            masses[t] = _scaled(moves[t].T @ masses[t - 1] @ chains[t] * likelihoods[t])
        ahead = np.ones(masses.shape[1:])
        for t in reversed(range(len(masses))):
            masses[t] = _scaled(masses[t] * ahead)
            ahead = _scaled(moves[t] @ (likelihoods[t] * ahead) @ chains[t].T)
        columns = [*moments(bubbles, masses.sum(axis=2)), *masses.sum(axis=1).T.clip(0, 1)]
        return [np.where(np.isnan(outputs["bubble"]), np.nan, each) for each in columns], None

    return Smoother(["bubble", "bubble_sd", *regimes.COLUMNS], back, whole=True)


def _scaled(masses: Array) -> Array:
    return np.asarray(masses / masses.sum())


def _wandering(spans: Array) -> list[Array]:
    """The chain (G, G) on `ERRORS` across each span, in memories: steps to a neighbour that keep N(0, 1)."""
    ratios, gap = np.exp(-np.diff(ERRORS**2) / 4), ERRORS[1] - ERRORS[0]
    rates = (np.diag(ratios, 1) + np.diag(1 / ratios, -1)) / gap**2
    rates -= np.diag(rates.sum(axis=1))
    distinct, which = np.unique(spans.round(6), return_inverse=True)
    chains = [linalg.expm(rates * span).clip(0) for span in distinct]
    return [chains[i] for i in which]


def _paths(mixture: Array) -> tuple[Array, Array, Array, Array]:
    """Each path's probability, regime, mean and standard deviation."""
    paths, log_weights = (mixture[name][: mixture["count"]] for name in ("paths", "log_weights"))
    return _scaled(np.exp(log_weights)), paths["regime"], paths["mean"][:, 0], np.sqrt(paths["cov"][:, 0, 0])


def _nodes(mixture: Array) -> Array:
    weights, _, means, sds = _paths(mixture)
    mean = weights @ means
    return np.asarray(mean + NODES * max(np.sqrt(weights @ (sds**2 + (means - mean) ** 2)), 1e-9))


def _belief(mixture: Array, nodes: Array) -> Array:
    """The filter's first belief, which is the prior, as masses (G, 3)."""
    weights, regime, means, sds = _paths(mixture)
    logs = stats.norm.logpdf(nodes[:, None], means, np.maximum(sds, 1e-9)) + np.log(weights)
    return _scaled(np.exp(logs - logs.max()) @ np.eye(regimes.COUNT)[regime] + TINY)


def _steps(trace: Trace, before: Array) -> tuple[Array, Array]:
    """The chain (T, 3, 3) into each row, and the row's likelihood (T, G, 3) given the bubble before it."""
    over, cue = trace.states["over"], trace.states["mixture"]["cues"][:, 0]
    scored = np.isfinite(trace.outputs["bubble_change"])
    expected = (over["slopes"][:, None] - 1) * before[:, :, None]
    logs = stats.norm.logpdf(cue["change"][:, None, None], expected, np.sqrt(over["variances"])[:, None])
    logs[~scored | (cue["wild"] != 0)] = 0.0
    likelihoods = np.exp(logs - logs.max(axis=(1, 2), keepdims=True)) + TINY
    return np.where(scored[:, None, None], over["chain"], np.eye(regimes.COUNT)), likelihoods
