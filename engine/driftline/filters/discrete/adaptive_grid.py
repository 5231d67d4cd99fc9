"""The density filter for one state: probability masses on evenly spaced nodes (Kitagawa 1987; Lee 2008).

    q_i = h·Σ_j k(x_i | x_j)·p_j        p_i ∝ q_i·g(y | x_i)

The transition k is a law, as in `nonlinear_kalman`, and `score(x, y, t, context)` returns log g. Lee fixes
the grid's width, which loses mass when the state wanders. Here the nodes follow the density.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from driftline.filters.discrete import belief
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill

NEGLIGIBLE = 1e-12  # a mass that the nodes need not cover
SPILLING = 1e-7  # a mass too large for an end node
REACH = 7.0  # deviations of the transition that the nodes cover
NARROWEST = 0.7  # the least deviation that nodes can represent, in spacings
ATTEMPTS = 8


def layout(nodes: int) -> np.dtype:
    return layout_of({"nodes": ("f8", (nodes, 1)), "masses": ("f8", (nodes,))})


def workspace(nodes: int) -> np.dtype:
    """The prediction as a mixture of normals, one from each former node; and log g at each node."""
    return layout_of(dict.fromkeys(("weights", "means", "sds", "scores"), ("f8", (nodes,))))


@kernel
def start(grid: Record) -> None:
    """All mass on one node, for a first `predict` whose law is the prior."""
    fill(grid.masses, 0.0)
    grid.masses[0] = 1.0


@kernel
def predict(grid: Record, work: Record, move: Callable[..., None], t: int, context: Any) -> bool:
    """Lay new nodes under the predicted density. False if the law is finite at no node with mass."""
    weights, means, sds = work.weights, work.means, work.sds
    low, high = math.inf, -math.inf
    for j in range(len(weights)):
        move(grid.nodes[j], t, context, means[j : j + 1], sds[j : j + 1])
        weights[j] = grid.masses[j] if math.isfinite(means[j] + sds[j]) else 0.0
        if weights[j] > NEGLIGIBLE:
            low, high = min(low, means[j] - REACH * sds[j]), max(high, means[j] + REACH * sds[j])
    if not math.isfinite(high - low):
        return False
    belief.normalise(weights)
    margin = max(1e-10 * abs(low), 1e-100)
    _widen(weights, means, sds, (high - low + 2 * margin) / (len(weights) - 1))
    _lay(grid, work, low - margin, high + margin)
    return True


@kernel
def _widen(weights: Array, means: Array, sds: Array, spacing: float) -> None:
    """Widen normals that would fall between nodes, and draw them together to keep the variance."""
    last, centre, spread, added = len(weights) - 1, 0.0, 0.0, 0.0
    for j in range(last + 1):
        if weights[j] > 0:
            gap = min(abs(means[j] - means[max(j - 1, 0)]), abs(means[min(j + 1, last)] - means[j]))
            wider = max(sds[j], NARROWEST * (gap if spacing < gap < math.inf else spacing))
            centre += weights[j] * means[j]
            added += weights[j] * (wider - sds[j]) * (wider + sds[j])
            sds[j] = wider
    for j in range(last + 1):
        if weights[j] > 0:
            spread += weights[j] * (means[j] - centre) ** 2
    shrink = math.sqrt(1 - added / spread) if spread > added else 0.0
    for j in range(last + 1):
        means[j] = centre + shrink * (means[j] - centre)


@kernel
def _lay(grid: Record, work: Record, low: float, high: float) -> None:
    """Put the nodes from low to high, with the predicted masses."""
    masses = grid.masses
    size = len(masses)
    spacing = (high - low) / (size - 1)
    for i in range(size):
        grid.nodes[i, 0], masses[i] = low + i * spacing, 0.0
    for j in range(size):
        if work.weights[j] > 0:
            centre, sd = (work.means[j] - low) / spacing, work.sds[j] / spacing
            belief.add_normal(masses, work.weights[j], centre, sd * sd, 1e-150, False)


@kernel
def update(grid: Record, work: Record, score: Callable[..., float], y: Array, t: int, context: Any) -> float:
    """Absorb y, straight after `predict`. Returns its log density, or −inf if it had to be ignored.

    If the posterior spills over an end, or sits on few nodes, the nodes are laid again to suit it.
    """
    masses, nodes = grid.masses, grid.nodes
    last, loglik = len(masses) - 1, -math.inf
    predicted = nodes[0, 0], nodes[last, 0]
    for attempt in range(ATTEMPTS):
        for i in range(last + 1):
            work.scores[i] = score(nodes[i], y, t, context)
        loglik = belief.update(masses, work.scores)
        if loglik == -math.inf:
            _lay(grid, work, predicted[0], predicted[1])
            break
        first, final = last, 0
        for i in range(last + 1):
            if masses[i] > NEGLIGIBLE:
                first, final = min(first, i), i
        low, high = nodes[max(first - 1, 0), 0], nodes[min(final + 1, last), 0]
        below, above, width = masses[0] > SPILLING, masses[last] > SPILLING, high - low
        suits = not (below or above or 4 * (final - first) < last)
        if suits or attempt == ATTEMPTS - 1 or width < 1e-10 * abs(low):
            break
        _lay(grid, work, low - below * width, high + above * width)
    return loglik
