"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

A particle filter's likelihood is unbiased, so a chain that keeps the estimate it accepted, and
never computes it again, has the exact posterior as its target. With an exact likelihood this is
plain Metropolis-Hastings. Steps alternate between a random walk and an independent Student-t.
"""

import math

import numpy as np

from driftline.numerics.jit import Array
from driftline.offline.fitting.likelihood import Objective, Progress
from driftline.offline.fitting.peak import Peak

CHAINS = 4
DRAWS = 1000  # per chain, after a warm-up a quarter as long
DOF = 5.0
PEAK_WORTH = 100  # the Laplace approximation's weight in the adapted proposal, in warm-up draws


def sample(
    log_posterior: Objective, mode: Peak, draws: int | None, rng: np.random.Generator, progress: Progress
) -> tuple[Array, float]:
    """The draws (chains, draws, size), and the share of proposals accepted."""
    size, draws = len(mode.point), draws or DRAWS
    warm_up = draws // 4
    centre, covariance = mode.point, 0.01 * np.eye(size)
    if mode.inner.all() and mode.is_strict:
        covariance = np.linalg.inv(mode.information)
    root = np.linalg.cholesky(covariance)
    # Overdispersed starts, so that R-hat can detect chains that have not mixed.
    points = centre + 2 * rng.standard_normal((CHAINS, size)) @ root.T
    values = log_posterior(points)
    chains, accepted = np.zeros((CHAINS, warm_up + draws, size)), np.zeros(warm_up + draws)
    for n in range(warm_up + draws):
        progress("Sampling", n / (warm_up + draws))
        if n == warm_up and n >= 8:
            seen = chains[:, n // 4 : n].reshape(-1, size)
            trust = len(seen) / (len(seen) + PEAK_WORTH)
            centre = centre + trust * (seen.mean(axis=0) - centre)
            root = np.linalg.cholesky(covariance + trust * (np.cov(seen.T) - covariance))
        noise, correction = rng.standard_normal((CHAINS, size)) @ root.T, np.zeros(CHAINS)
        if n % 2:
            proposed = points + 2.38 / math.sqrt(size) * noise
        else:
            proposed = centre + noise / np.sqrt(rng.chisquare(DOF, (CHAINS, 1)) / DOF)
            correction = _log_student(points - centre, root) - _log_student(proposed - centre, root)
        offered = log_posterior(proposed)
        taken = offered + correction > values - rng.exponential(size=CHAINS)
        points, values = np.where(taken[:, None], proposed, points), np.where(taken, offered, values)
        chains[:, n], accepted[n] = points, taken.mean()
    return chains[:, warm_up:], float(accepted[warm_up:].mean())


def _log_student(offsets: Array, root: Array) -> Array:
    squares = np.sum(np.linalg.solve(root, offsets.T) ** 2, axis=0)
    return np.asarray(-(DOF + len(root)) / 2 * np.log1p(squares / DOF))
