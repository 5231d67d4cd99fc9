"""The exact smoother: Hamilton's filter, forwards and backwards, on a grid over the first bubble.

Every change in the bubble is observed, so one value fixes all the others. An anchored bubble is
known throughout, and needs one node. Each step has the parameters that the filter then had.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from driftline.declare.smoothing import Smoother, Trace
from driftline.filters.discrete.discrete_smoother import moments
from driftline.models.macro.bubble import regimes
from driftline.numerics.jit import Array

NODES = np.linspace(-10, 10, 201)  # in the filter's last deviations, about its last mean
TINY = 1e-300


def exact_smoother(anchored: bool) -> Smoother:
    def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
        """`later` is the nodes (G,) at the last row, and the likelihood (G, 3) of all that follows it."""
        states, outputs = trace.states, trace.outputs
        changes = np.nan_to_num(outputs["bubble_change"])
        if anchored:
            bubbles = np.nan_to_num(outputs["bubble"])[:, None]
        else:
            last = later[0] if later else _nodes(states["mixture"][-1])
            bubbles = last + (changes.cumsum() - changes.sum())[:, None]
        before = bubbles - changes[:, None]
        chains, likelihoods = _steps(trace, before)
        masses = np.empty(likelihoods.shape)
        masses[0] = _belief(states["mixture"][0], bubbles[0])
        for t in range(1, len(masses)):
            masses[t] = _scaled(masses[t - 1] @ chains[t] * likelihoods[t])
        ahead = later[1] if later else np.ones(masses.shape[1:])
        for t in reversed(range(len(masses))):
            masses[t] = _scaled(masses[t] * ahead)
            ahead = _scaled((likelihoods[t] * ahead) @ chains[t].T)
        level = (
            (outputs["bubble"], outputs["bubble_sd"]) if anchored else moments(bubbles, masses.sum(axis=2))
        )
        return [*level, *masses.sum(axis=1).T.clip(0, 1)], (before[0], ahead)

    return Smoother(["bubble", "bubble_sd", *regimes.COLUMNS], back)


def _scaled(masses: Array) -> Array:
    return np.asarray(masses / masses.sum())


def _paths(mixture: Array) -> tuple[Array, Array, Array, Array]:
    """Each path's probability, regime, mean and standard deviation."""
    paths, log_weights = (mixture[name][: mixture["count"]] for name in ("paths", "log_weights"))
    return _scaled(np.exp(log_weights)), paths["regime"], paths["mean"][:, 0], np.sqrt(paths["cov"][:, 0, 0])


def _nodes(mixture: Array) -> Array:
    weights, _, means, sds = _paths(mixture)
    mean = weights @ means
    return np.asarray(mean + NODES * max(np.sqrt(weights @ (sds**2 + (means - mean) ** 2)), 1e-9))


def _belief(mixture: Array, nodes: Array) -> Array:
    """The filter's belief as masses (G, 3). At the start of a series that is the prior, and so is exact."""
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
