"""The smoother for a model whose state keeps `masses` on a lattice."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from driftline.declare.smoothing import Smoother, Trace, with_sds
from driftline.filters.discrete import discrete_smoother, fixed_grid
from driftline.numerics.jit import Array

PLACES = np.arange(fixed_grid.NODES)
IMAGES = np.array([PLACES, -1 - PLACES, 2 * fixed_grid.NODES - 1 - PLACES])[:, None]  # in the mirrors
STILL = np.eye(fixed_grid.NODES)

# From each row to the next: centres (T, nodes) and variances (T, nodes or 1), as in `fixed_grid.predict`.
# A variance is infinite where the filter starts afresh.
Moves = Callable[[Trace], tuple[Array, Array]]


def autoregressive(persistence: float, spans: Array) -> tuple[Array, Array, Array]:
    """For x' = φ·x + N(0, 1) about the middle: the centres (T, nodes), and decays and variances (T, 1)."""
    decays, variances = fixed_grid.over(persistence, spans[:, None])  # type: ignore[arg-type]
    return fixed_grid.MIDDLE + decays * fixed_grid.nodes(1.0), np.asarray(decays), np.asarray(variances)


def lattice_smoother(moves: Moves, scaled: Mapping[str, Array], plain: Mapping[str, Array]) -> Smoother:
    """Each output has a value per node. The `scaled` ones take the scale that the filter gave them then."""

    def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
        filtered = trace.states["masses"]
        centres, variances = moves(trace)

        def reversal_at(row: int) -> Array | None:
            if not np.isfinite(variances[row]).all():
                return None
            return _reversal(filtered[row], centres[row], variances[row]) if trace.spans[row] else STILL

        smoothed = discrete_smoother.backward(filtered, reversal_at, later)
        columns: list[Array] = []
        with np.errstate(invalid="ignore", divide="ignore"):  # before the filter starts, there are no masses
            for name, values in {**scaled, **plain}.items():
                live = trace.outputs[name]
                scale = live / (filtered @ values) if name in scaled else np.where(np.isnan(live), np.nan, 1)
                columns += [scale * each for each in discrete_smoother.moments(values, smoothed)]
        return columns, smoothed[0]

    return Smoother(with_sds([*scaled, *plain]), back)


def _reversal(filtered: Array, centres: Array, variances: Array) -> Array:
    """P(j now | i next), (nodes, nodes). A normal too narrow for the nodes is widened, as they sample it."""
    variances = np.maximum(variances, fixed_grid.NARROWEST**2)[:, None]
    exponents = (IMAGES - centres.clip(0, fixed_grid.NODES - 1)[:, None]) ** 2 / (2 * variances)
    joint = filtered[:, None] * np.exp(-np.minimum(exponents, 200)).sum(axis=0) / np.sqrt(variances)
    return np.asarray(joint / joint.sum(axis=0))
