"""The mixture Kalman filter, for dynamics that switch among a few regimes (Chen and Liu 2000).

The posterior is a mixture with one Gaussian for each path of regimes. Each reading multiplies
the paths, and a selection cuts them back to a fixed number. A model's step is

    cue = next_cue(mixture)                   # fill in the reading
    loglik = expand(mixture, work, extend, context)
    summarise leaves(work)
    select(mixture, work, method, stream, step)   or   merge(mixture, work)

`extend(path, regime, cue, context)` is the model's own kernel. It moves a copy of a path into
`regime`, absorbs the cue, and returns log(transition probability × predictive density), or −inf.
On entry `path.regime` is still the previous regime. A path may carry any extra fields.

With a look-ahead of Δ, the stored mixture stays Δ readings behind, and a path is kept or dropped
only once those readings have had their say. The leaves of the tree grown through them are the
live estimate, so nothing is held back; its first level, `delayed(work)`, is the estimate Δ ago.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np

from driftline.filters.discrete import belief
from driftline.numerics.distributions import deviate_between
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import dot, fill, quadratic_form
from driftline.numerics.random import Word, uniform
from driftline.numerics.resampling import move_largest_first, systematic

Method = Literal["mixture_kalman", "top_k", "fearnhead_clifford"]
MIXTURE_KALMAN, TOP_K, FEARNHEAD_CLIFFORD = range(3)
METHODS = {"mixture_kalman": MIXTURE_KALMAN, "top_k": TOP_K, "fearnhead_clifford": FEARNHEAD_CLIFFORD}
RESIDUAL_FIELDS = {"residual": "f8", "log_density": "f8"}  # what a path needs for `tails`
RESAMPLE, DRAW_REGIME = range(2)  # purposes of random draws


def path_layout(states: int, extra: Mapping[str, Any] | None = None) -> np.dtype:
    return layout_of(
        {"regime": "i8", "mean": ("f8", (states,)), "cov": ("f8", (states, states)), **(extra or {})}
    )


def mixture_layout(path: np.dtype, cue: np.dtype, size: int, lookahead: int = 0) -> np.dtype:
    """To start one, fill in its first paths and their log_weights, and set `count`."""
    return layout_of(
        {
            "count": "i8",
            "waiting": "i8",
            "cues": (cue, (lookahead + 1,)),
            "log_weights": ("f8", (size,)),
            "paths": (path, (size,)),
        }
    )


def workspace(path: np.dtype, size: int, regimes: int, lookahead: int = 0) -> np.dtype:
    """The tree, level after level: node i of one level has children i·regimes + j in the next."""
    nodes = size * sum(regimes**depth for depth in range(1, lookahead + 2))
    counts = dict.fromkeys(("children", "first_leaf", "leaf_count"), "i8")
    return layout_of(
        counts
        | {"nodes": (path, (nodes,)), "log_weights": ("f8", (nodes,)), "weights": ("f8", (nodes,))}
        | {"scores": ("f8", (size * regimes,)), "order": ("i8", (size * regimes,))}
        | {"parent_scores": ("f8", (size,)), "ancestors": ("i8", (size,))}
    )


@inline_kernel
def next_cue(mixture: Record) -> Record:
    mixture.waiting += 1
    return mixture.cues[mixture.waiting - 1]


@kernel
def _grow(
    parents: Array,
    weights: Array,
    children: Array,
    log_weights: Array,
    extend: Callable[..., float],
    cue: Record,
    context: Any,
) -> None:
    regimes = len(children) // len(parents)
    for i in range(len(parents)):
        for regime in range(regimes):
            child, gain = i * regimes + regime, -math.inf
            if weights[i] > -math.inf:
                children[child] = parents[i]
                gain = extend(children[child], regime, cue, context)
                children[child].regime = regime
            log_weights[child] = weights[i] + gain if math.isfinite(gain) else -math.inf


@kernel
def expand(mixture: Record, work: Record, extend: Callable[..., float], context: Any) -> float:
    """Grow every path through the waiting cues. Returns the newest one's log predictive density.

    That is not finite if no path can explain the cue; the model should then return BROKEN.
    """
    regimes = len(work.scores) // len(mixture.paths)
    parents, log_weights = mixture.paths[: mixture.count], mixture.log_weights[: mixture.count]
    before = after = belief.normalise_logs(log_weights, work.parent_scores[: mixture.count])
    start = end = 0
    for depth in range(mixture.waiting):
        start, end = end, end + len(parents) * regimes
        children, child_weights = work.nodes[start:end], work.log_weights[start:end]
        _grow(parents, log_weights, children, child_weights, extend, mixture.cues[depth], context)
        parents, log_weights = children, child_weights
        before, after = after, belief.normalise_logs(log_weights, work.weights[start:end])
    work.children, work.first_leaf, work.leaf_count = mixture.count * regimes, start, end - start
    descendants = work.leaf_count // work.children
    for child in range(work.children):
        work.scores[child] = 0.0
        for leaf in range(start + child * descendants, start + (child + 1) * descendants):
            work.scores[child] += work.weights[leaf]
    return after - before


@inline_kernel
def leaves(work: Record) -> tuple[Array, Array]:
    """The paths up to the newest reading, and their probabilities. Ignore those with probability 0."""
    end = work.first_leaf + work.leaf_count
    return work.nodes[work.first_leaf : end], work.weights[work.first_leaf : end]


@inline_kernel
def delayed(work: Record) -> tuple[Array, Array]:
    """The paths up to the oldest waiting reading, and their probabilities given the later ones too."""
    return work.nodes[: work.children], work.scores[: work.children]


@inline_kernel
def kept(mixture: Record, work: Record) -> tuple[Array, Array]:
    """The stored paths and their probabilities, for a step that does not `expand`."""
    belief.normalise_logs(mixture.log_weights[: mixture.count], work.parent_scores[: mixture.count])
    return mixture.paths[: mixture.count], work.parent_scores[: mixture.count]


@kernel
def regime_probabilities(paths: Array, weights: Array, out: Array) -> None:
    fill(out, 0.0)
    for i in range(len(paths)):
        if weights[i] > 0:
            out[paths[i].regime] = min(out[paths[i].regime] + weights[i], 1.0)


@kernel
def tails(work: Record) -> tuple[float, float]:
    """The forecast's probabilities of a lower and of a higher reading than the newest.

    `extend` must leave in each path its own normal `residual`, and the reading's `log_density`.
    """
    first, end, top = work.first_leaf, work.first_leaf + work.leaf_count, -math.inf
    for i in range(first, end):
        if work.log_weights[i] > -math.inf:
            top = max(top, work.log_weights[i] - work.nodes[i].log_density)
    below = above = 0.0
    for i in range(first, end):
        if work.log_weights[i] > -math.inf:
            prior = math.exp(work.log_weights[i] - work.nodes[i].log_density - top)
            below, above = belief.add_tails(below, above, prior, work.nodes[i].residual)
    return below / (below + above), above / (below + above)


@kernel
def residual(work: Record) -> float:
    below, above = tails(work)
    return deviate_between(below, above)


@kernel
def moments(paths: Array, weights: Array, h: Array) -> tuple[float, float]:
    """The mixture's mean and variance of h·x, for h (n,); the spread between paths is included."""
    mean = variance = 0.0
    for i in range(len(paths)):
        if weights[i] > 0:
            mean += weights[i] * dot(h, paths[i].mean)
    for i in range(len(paths)):
        if weights[i] > 0:
            variance += weights[i] * (quadratic_form(h, paths[i].cov) + (dot(h, paths[i].mean) - mean) ** 2)
    return mean, max(variance, 0.0)


@kernel
def select(mixture: Record, work: Record, method: int, stream: Word, step: int) -> None:
    """Commit to the oldest waiting reading, once the look-ahead is full."""
    if mixture.waiting < len(mixture.cues):
        return
    if method == MIXTURE_KALMAN:
        _sample(mixture, work, stream, step)
    else:
        _keep_distinct(mixture, work, method == TOP_K, uniform(stream, step, RESAMPLE))
    _finish(mixture)


@kernel
def _finish(mixture: Record) -> None:
    top = -math.inf
    for i in range(mixture.count):
        top = max(top, mixture.log_weights[i])
    for i in range(mixture.count):
        mixture.log_weights[i] = max(mixture.log_weights[i] - top, belief.LEAST_LOG_WEIGHT)
    mixture.waiting -= 1
    for i in range(mixture.waiting):
        mixture.cues[i] = mixture.cues[i + 1]


@inline_kernel
def _keep(mixture: Record, work: Record, child: int, expected_copies: float) -> None:
    mixture.paths[mixture.count] = work.nodes[child]
    mixture.log_weights[mixture.count] = work.log_weights[child] - math.log(expected_copies)
    mixture.count += 1


@kernel
def _sample(mixture: Record, work: Record, stream: Word, step: int) -> None:
    """Each particle draws its next regime ∝ score, after resampling if the particles are uneven."""
    size, count, totals = len(mixture.paths), mixture.count, work.parent_scores
    regimes, squares, dead = work.children // count, 0.0, False
    for i in range(size):
        totals[i] = 0.0
        for child in range(i * regimes, (i + 1) * regimes if i < count else 0):
            totals[i] += work.scores[child]
        squares, dead = squares + totals[i] ** 2, dead or totals[i] == 0
    resampled = dead or squares * size > 2
    if resampled:
        systematic(totals, uniform(stream, step, RESAMPLE), work.ancestors)
    mixture.count = 0
    for i in range(size):
        parent = work.ancestors[i] if resampled else i
        left, chosen = uniform(stream, step, DRAW_REGIME, i) * totals[parent], -1
        for child in range(parent * regimes, (parent + 1) * regimes if parent < count else 0):
            if left > 0 and work.scores[child] > 0:
                left, chosen = left - work.scores[child], child
        if chosen >= 0:
            _keep(mixture, work, chosen, work.scores[chosen] * (size if resampled else 1 / totals[parent]))


@kernel
def _keep_distinct(mixture: Record, work: Record, greedy: bool, offset: float) -> None:
    """Keep the best-scoring paths if `greedy`. Otherwise keep each with probability min(1, score/bar),
    which is unbiased and has the least error (Fearnhead and Clifford 2003)."""
    size, scores, alive = len(mixture.paths), work.scores, 0
    for child in range(work.children):
        if scores[child] > 0:
            work.order[alive] = child
            alive += 1
    mixture.count = 0
    if greedy or alive <= size:
        move_largest_first(work.order[:alive], scores, size)
        for i in range(min(alive, size)):
            _keep(mixture, work, work.order[i], 1.0)
        return
    bar, certain = math.inf, -1
    while True:
        above, rest = 0, 0.0
        for child in work.order[:alive]:
            above, rest = (above + 1, rest) if scores[child] >= bar else (above, rest + scores[child])
        if above <= certain or above >= size:
            break
        bar, certain = rest / (size - above), above
    for child in work.order[:alive]:
        if scores[child] >= bar and mixture.count < size:
            _keep(mixture, work, child, 1.0)
    # Regime by regime. Path by path, equal paths would all draw the same regime, and stay equal for good.
    regimes = len(scores) // size
    for regime in range(regimes):
        for child in range(regime, work.children, regimes):
            if 0 < scores[child] < bar:
                offset -= scores[child] / bar
                if offset < 0 and mixture.count < size:
                    offset += 1
                    _keep(mixture, work, child, scores[child] / bar)


@kernel
def merge(mixture: Record, work: Record) -> None:
    """Instead of `select`, and without look-ahead: one moment-matched Gaussian per regime (Kim 1994).

    Deterministic and cheap. The mixture needs a path for each regime. Extra fields come from the
    likeliest of the paths merged.
    """
    regimes = work.children // mixture.count
    mixture.count = 0
    for regime in range(regimes):
        total, best = 0.0, regime
        for child in range(regime, work.children, regimes):
            total += work.scores[child]
            best = child if work.scores[child] > work.scores[best] else best
        if total > 0:
            mixture.paths[mixture.count] = work.nodes[best]
            _match_moments(mixture.paths[mixture.count], work, regime, regimes, total, work.nodes[best].mean)
            mixture.log_weights[mixture.count] = math.log(total)
            mixture.count += 1
    _finish(mixture)


@kernel
def _match_moments(
    merged: Record, work: Record, regime: int, regimes: int, total: float, centre: Array
) -> None:
    n = len(centre)
    for child in range(regime, work.children, regimes):
        if work.scores[child] > 0:
            for i in range(n):
                merged.mean[i] += work.scores[child] / total * (work.nodes[child].mean[i] - centre[i])
    for i in range(n):
        fill(merged.cov[i], 0.0)
    for child in range(regime, work.children, regimes):
        if work.scores[child] > 0:
            path, share = work.nodes[child], work.scores[child] / total
            for i in range(n):
                for j in range(n):
                    between = (path.mean[i] - merged.mean[i]) * (path.mean[j] - merged.mean[j])
                    merged.cov[i, j] += share * (path.cov[i, j] + between)
