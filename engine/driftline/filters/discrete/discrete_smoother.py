"""The smoother for a filter that keeps probability masses: on regimes, or on a grid's nodes.

    smoothed[j] = Σ_i reversal[j, i]·smoothed'[i]        reversal[j, i] ∝ filtered[j]·p(i | j)

Each column is normalised by its own sum, which is the predicted mass (Kitagawa 1987).
"""

from collections.abc import Callable

import numpy as np

from driftline.filters.discrete.adaptive_grid import NARROWEST, NEGLIGIBLE, REACH
from driftline.numerics.jit import Array


def reversal(masses: Array, log_moves: Array) -> Array:
    """P(j now | i next), (..., k, k'), from masses (..., k) and log p(i | j), (..., k, k')."""
    with np.errstate(divide="ignore", invalid="ignore"):
        joint = np.log(masses)[..., None] + log_moves
        joint = np.exp(joint - joint.max(axis=-2, keepdims=True))
        return np.asarray(np.nan_to_num(joint / joint.sum(axis=-2, keepdims=True)))


def backward(filtered: Array, reversal_at: Callable[[int], Array | None], later: Array | None) -> Array:
    """The backward pass: masses (T, k) given all readings. `later` is those of the next row, if any.

    `reversal_at(row)` leads back to that row from the next. It is None where the filter started again.
    """
    smoothed = filtered.copy()
    for row in reversed(range(len(smoothed))):
        if later is not None and (back := reversal_at(row)) is not None:
            smoothed[row] = back @ later
        later = smoothed[row]
    return smoothed


def normal_moves(means: Array, sds: Array, nodes: Array) -> Array:
    """log p(i | j) + a constant, (k, k'), for normals (k,) at even nodes (k',).

    A normal too narrow to meet a node, or to overlap its neighbours, is widened as the filter's are.
    """
    usable = np.isfinite(means + sds)
    sds = np.fmax(sds, NARROWEST * np.fmax(np.abs(np.gradient(means)), nodes[1] - nodes[0]))[:, None]
    return np.where(usable[:, None], -0.5 * ((nodes - means[:, None]) / sds) ** 2 - np.log(sds), -np.inf)


def predicted(masses: Array, means: Array, sds: Array) -> tuple[Array, Array]:
    """Nodes and masses (k,) one move later, for a step at which the filter kept none."""
    held = (masses > NEGLIGIBLE) & np.isfinite(means + sds)
    low, high = (
        (means - REACH * sds)[held].min(initial=np.inf),
        (means + REACH * sds)[held].max(initial=-np.inf),
    )
    nodes = np.linspace(low, high, len(masses))
    ahead = masses @ np.exp(normal_moves(means, sds, nodes))
    return nodes, ahead / ahead.sum()


def moments(values: Array, masses: Array) -> tuple[Array, Array]:
    """Means and deviations (T,) of values (T, k) or (k,), under masses (T, k)."""
    total = masses.sum(axis=1)
    means = (masses * values).sum(axis=1) / total
    return means, np.sqrt((masses * (values - means[:, None]) ** 2).sum(axis=1) / total)
