"""Whole paths of a linear Gaussian model, for offline work: drawing them, and their density."""

import numpy as np

from driftline.numerics.distributions import LOG_2PI
from driftline.numerics.jit import Array


def draw(means: Array, covs: Array, f: Array, q: Array, count: int, rng: np.random.Generator) -> Array:
    """Paths (steps, count, n) given all readings, backwards from the filtered means and covariances.

    x | x' ~ N(m + G·(x' − F·m), P − G·F·P), with G = P·Fᵀ·(F·P·Fᵀ + Q)⁻¹ (Carter and Kohn 1994).
    """
    gains = np.linalg.solve(f @ covs @ f.T + q, f @ covs).mT
    gains[-1] = 0
    variances, axes = np.linalg.eigh(covs - gains @ f @ covs)
    noise = rng.standard_normal((len(means), count, len(f))) * np.sqrt(variances.clip(0))[:, None]
    paths: Array = means[:, None] + noise @ axes.mT
    for t in reversed(range(len(means) - 1)):
        paths[t] += (paths[t + 1] - f @ means[t]) @ gains[t].T
    return paths


def log_density(paths: Array, readings: Array, f: Array, h: Array, q: Array, r: Array) -> Array:
    """(count,): of each path after its first state, and of the readings (steps, m), NaN where missing."""
    total, seen = _log_normal(paths[1:] - paths[:-1] @ f.T, q), np.isfinite(readings)
    errors = readings[:, None] - paths @ h.T
    for pattern in np.unique(seen[seen.any(axis=1)], axis=0):
        total += _log_normal(errors[(seen == pattern).all(axis=1)][..., pattern], r[np.ix_(pattern, pattern)])
    return total


def _log_normal(errors: Array, cov: Array) -> Array:
    root = np.linalg.cholesky(cov)
    squares = np.sum((errors @ np.linalg.inv(root).T) ** 2, axis=(0, 2))
    return np.asarray(-squares / 2 - len(errors) * np.sum(np.log(np.diag(root)) + LOG_2PI / 2))
