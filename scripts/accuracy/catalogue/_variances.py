"""Naive forecasts of variance, and scores against them. Changes are (T, series), with mean 0."""

import numpy as np
from scipy import special

GAIN = "Log score over constant variance, nats a day"
SEED = 20  # changes that start a forecast; nothing so early is scored


def moving(changes: np.ndarray, decay: float) -> np.ndarray:
    """Each day's covariance (T, series, series) from the days before. A decay of 1 weighs them all alike."""
    products = changes[:, :, None] * changes[:, None, :]
    forecasts = np.tile(products[:SEED].mean(axis=0), (len(changes), 1, 1))
    for t in range(SEED + 1, len(changes)):
        forecasts[t] = forecasts[t - 1] + max(1 - decay, 1 / t) * (products[t - 1] - forecasts[t - 1])
    return forecasts


def log_scores(changes: np.ndarray, covariances: np.ndarray, dof: float = 1e8) -> np.ndarray:
    """(T,) under Student's t with these covariances; by default, as good as normal."""
    size = changes.shape[1]
    squares = (changes * np.linalg.solve(covariances, changes[..., None])[..., 0]).sum(axis=1)
    constant = (
        special.gammaln((dof + size) / 2) - special.gammaln(dof / 2) - size / 2 * np.log((dof - 2) * np.pi)
    )
    return constant - np.linalg.slogdet(covariances)[1] / 2 - (dof + size) / 2 * np.log1p(squares / (dof - 2))


def second_half(scores: np.ndarray) -> float:
    return float(np.mean(scores[len(scores) // 2 :]))
