"""Honest spreads for learners whose particles come to share one history.

Statistics summed along that history treat the hidden states as if they had been seen, so their
spread is several times too narrow. With forgetting, though, the estimate wanders about the truth,
and how far it has wandered measures its error.
"""

import math

import numpy as np

from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of

HORIZON = 50  # memories; an estimate takes tens of them to cross its own range


def record(parameters: int) -> np.dtype:
    return layout_of(dict.fromkeys(("weight", "mean", "variance"), ("f8", (parameters,))))


@kernel
def begin(past: Record, estimates: Array, spreads: Array, weights: Array) -> None:
    """Start from estimates and spreads that can be trusted, counted as `weights` observations; all (k,)."""
    for k in range(len(estimates)):
        past.weight[k] = weights[k]
        past.mean[k], past.variance[k] = estimates[k], spreads[k] ** 2


@kernel
def note(past: Record, estimates: Array, memory: float) -> None:
    for k in range(len(estimates)):
        past.weight[k] = min(past.weight[k] + 1, HORIZON * memory)
        gap = estimates[k] - past.mean[k]
        past.mean[k] += gap / past.weight[k]
        past.variance[k] += (gap * (estimates[k] - past.mean[k]) - past.variance[k]) / past.weight[k]


@kernel
def widen(past: Record, spreads: Array) -> None:
    for k in range(len(spreads)):
        spreads[k] = max(spreads[k], math.sqrt(past.variance[k]))
