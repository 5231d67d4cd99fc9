"""Switching linear dynamical systems: linear and Gaussian within each hidden Markov regime s.

    x' = state_offset[s] + f[s]·x + N(0, q[s])
    y = obs_offset[s] + h[s]·x + N(0, r[s])

Kernels find f, h and obs_offset in the constants `c`, beside `chain_constants`. They find q, r and
state_offset in `noise`: the constants again, or a work record that the model fills with what it
has learned. `work` has the fields of `workspace`.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline.filters.discrete import belief
from driftline.filters.gaussian import kalman
from driftline.filters.mixture import mixture_kalman
from driftline.numerics.distributions import chi_square_as_normal
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import copy_matrix, copy_vector


def chain_constants(chain: Array) -> dict[str, Array]:
    with np.errstate(divide="ignore"):
        return {"log_chain": np.log(chain), "log_start": np.log(belief.stationary(chain))}


def _path(states: int) -> np.dtype:
    return mixture_kalman.path_layout(
        states, {"statistic": "f8", "seen": "i8"} | mixture_kalman.RESIDUAL_FIELDS
    )


def mixture_layout(states: int, readings: int, paths: int, lookahead: int = 0) -> np.dtype:
    cue = layout_of({"y": ("f8", (readings,)), "first": "i8", "time": "f8"})
    return mixture_kalman.mixture_layout(_path(states), cue, paths, lookahead)


def workspace(states: int, readings: int, paths: int, regimes: int, lookahead: int = 0) -> dict[str, Any]:
    return {
        "tree": mixture_kalman.workspace(_path(states), paths, regimes, lookahead),
        "kalman": kalman.workspace(states, readings),
        "y": ("f8", (readings,)),
    }


def merging_workspace(states: int, readings: int, regimes: int) -> dict[str, Any]:
    """For `advance` and `look_ahead`, with the fields of `noise`. The mixture has a path per regime."""
    return workspace(states, readings, regimes, regimes) | {
        "q": ("f8", (regimes, states, states)),
        "r": ("f8", (regimes, readings, readings)),
        "state_offset": ("f8", (regimes, states)),
        "reading": ("f8", (readings,)),
        "shares": ("f8", (regimes,)),
        "ahead": (mixture_layout(states, readings, regimes), (1,)),
    }


def simulate_states(
    chain: Array, system: Mapping[str, Array], start: Array, steps: int, rng: np.random.Generator
) -> Array:
    """States (steps, n), for a `system` whose f and q are diagonal and whose regimes share f."""
    from scipy.signal import lfilter

    path = belief.simulate_chain(chain, steps, rng)
    moves = rng.normal(system["state_offset"][path], np.sqrt(np.einsum("sii->si", system["q"]))[path])
    each = zip(np.diag(system["f"][0]), moves.T, start, strict=True)
    return np.column_stack([lfilter([1], [1, -f], move, zi=[f * x])[0] for f, move, x in each])


@kernel
def start(mixture: Record, mean: Array, cov: Array) -> None:
    mixture.count, mixture.waiting, mixture.log_weights[0] = 1, 0, 0.0
    copy_vector(mean, mixture.paths[0].mean)
    copy_matrix(cov, mixture.paths[0].cov)


@kernel
def extend(path: Record, regime: int, cue: Record, context: tuple[Record, Record, Record]) -> float:
    """One Kalman step under `regime`: mean (n,), cov (n, n), cue.y (m,)."""
    c, noise, work = context
    log_prior = c.log_start[regime] if cue.first else c.log_chain[path.regime, regime]
    if log_prior == -math.inf:
        return -math.inf
    if not cue.first:
        kalman.predict(path.mean, path.cov, c.f[regime], noise.q[regime], work.kalman)
        for i in range(len(path.mean)):
            path.mean[i] += noise.state_offset[regime, i]
    for j in range(len(cue.y)):
        work.y[j] = cue.y[j] - c.obs_offset[regime, j]
    loglik, path.statistic, path.seen = kalman.update(
        path.mean, path.cov, c.h[regime], noise.r[regime], work.y, work.kalman
    )
    path.residual, path.log_density = work.kalman.residual, loglik
    return float(log_prior + loglik) if math.isfinite(path.mean[0] + path.cov[0, 0]) else -math.inf


@kernel
def score(tree: Record, loglik: float, out: Record) -> None:
    """Publish loglik, surprise and residual, if anything was read."""
    paths, weights = mixture_kalman.leaves(tree)
    best = 0
    for k in range(len(paths)):
        best = k if weights[k] > weights[best] else best
    if paths[best].seen:
        out.loglik, out.surprise = loglik, chi_square_as_normal(paths[best].statistic, paths[best].seen)
        out.residual = mixture_kalman.residual(tree)


@kernel
def advance(c: Record, noise: Record, mixture: Record, work: Record, steps: int, first: bool) -> float:
    """Kim's (1994) filter over some steps, with work.reading at the last. Returns its log density.

    If `first`, the mixture comes from `start`, and stands for the time before those steps.
    """
    loglik = 0.0
    for left in range(steps + first - 1, -1, -1):
        cue = mixture_kalman.next_cue(mixture)
        cue.first = left == steps
        for j in range(len(cue.y)):
            cue.y[j] = math.nan if left else work.reading[j]
        loglik = mixture_kalman.expand(mixture, work.tree, extend, (c, noise, work))
        if not math.isfinite(loglik):
            break
        mixture_kalman.merge(mixture, work.tree)
    return loglik


@kernel
def look_ahead(c: Record, mixture: Record, work: Record, steps: int) -> tuple[Array, Array]:
    """The paths and their probabilities some steps on. Merging keeps their mean and covariance exact."""
    work.ahead[0] = mixture
    for j in range(len(work.reading)):
        work.reading[j] = math.nan
    advance(c, work, work.ahead[0], work, steps, steps < 0)  # a literal False would compile it a second time
    return mixture_kalman.leaves(work.tree)
