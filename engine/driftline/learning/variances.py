"""Learning the two variances of a random walk seen through noise.

    level' = level + N(0, s·q)        y = level + N(0, s·r)

A bank of Kalman filters covers a grid of (q, r). Given those, the common scale s is conjugate
(West and Harrison 1997), so the posterior over the grid is exact and needs no random numbers.
Evidence fades with a long memory, so the bank follows variances that change.
"""

import math

import numpy as np

from driftline.filters.discrete import belief
from driftline.filters.gaussian import kalman
from driftline.learning.scale import DOF_AFTER_FALL, YOUNG
from driftline.numerics.distributions import LOG_2PI, student_log_constant
from driftline.numerics.jit import Array, Record, inline_kernel, kernel

# q/r: fine where data can tell neighbours apart, coarse beyond.
RATIOS = 10 ** np.concatenate([np.arange(-6, -3, 0.5), np.arange(-3, 1, 0.125), np.arange(1, 3.5, 0.5)])
MEMORY = 1000  # observations


def bank(size: int) -> np.dtype:
    """Per filter: its mean, its variance over s, Σ error²/variance and Σ log variance."""
    columns = [(name, "f8", (size,)) for name in ("mean", "variance", "squares", "log_variances")]
    return np.dtype([*columns, ("dof", "f8")])


def grid(obs_var: float | None, level_var: float | None) -> tuple[Array, Array]:
    """(r, q) for each filter. Where either variance is known, s = 1 and the grid covers the other."""
    if obs_var is None and level_var:
        return level_var / RATIOS, np.full_like(RATIOS, level_var)
    r = np.full_like(RATIOS, obs_var or 1.0)
    return r, r * RATIOS * (level_var is None)


@inline_kernel
def scale(bank: Record, k: int, scale_known: bool) -> float:
    return 1.0 if scale_known else float(bank.squares[k] / bank.dof)


@kernel
def posterior(bank: Record, scale_known: bool, weights: Array) -> None:
    """weights (size,) ← the probability of each filter, from a flat prior."""
    for k in range(len(weights)):
        misfit = bank.squares[k] if scale_known else bank.dof * math.log(bank.squares[k])
        weights[k] = -0.5 * (bank.log_variances[k] + misfit)
    belief.normalise_logs(weights, weights)


@kernel
def log_predictive(bank: Record, scale_known: bool, r: Array, weights: Array, y: float) -> float:
    """The log density of y under the mixture: of normals if s is known, else of Student-t's."""
    total = -math.inf
    for k in range(len(weights)):
        if weights[k] > 1e-12:
            variance = (bank.variance[k] + r[k]) * scale(bank, k, scale_known)
            z2 = (y - bank.mean[k]) ** 2 / variance
            shape = z2 if scale_known else (bank.dof + 1) * math.log1p(z2 / bank.dof)
            total = np.logaddexp(total, math.log(weights[k] / math.sqrt(variance)) - 0.5 * shape)
    return total + (-0.5 * LOG_2PI if scale_known else student_log_constant(bank.dof))


@kernel
def absorb(bank: Record, r: Array, y: float, learn: bool) -> None:
    """Update every filter on y and, if `learn`, the evidence for each."""
    fade = 1 - 1 / MEMORY
    for k in range(len(r)):
        error = y - bank.mean[k]
        gain, bank.variance[k], variance = kalman.univariate_gain(bank.variance[k], r[k])
        bank.mean[k] += gain * error
        if learn:
            bank.squares[k] = fade * bank.squares[k] + max(error * error / variance, 1e-280)
            bank.log_variances[k] = fade * bank.log_variances[k] + math.log(variance)
    if learn:
        bank.dof = fade * bank.dof + 1


@kernel
def restart(bank: Record, r: Array, y: float) -> None:
    """Put every filter's level at y."""
    for k in range(len(r)):
        bank.mean[k], bank.variance[k] = y, r[k]


@kernel
def weaken(bank: Record, dof: float, ratio: float) -> None:
    """Keep the evidence of at most `dof` errors, and multiply the learned scale by `ratio`."""
    keep = dof / bank.dof if bank.dof > dof else 1.0
    for k in range(len(bank.squares)):
        bank.squares[k] *= keep * ratio
        bank.log_variances[k] *= keep
    bank.dof *= keep


@kernel
def rescale(bank: Record, scale_known: bool, ratio: float) -> None:
    """Follow a fall in the errors' variance by `ratio`. Young evidence is dropped: it began wildly."""
    weaken(bank, 0.0 if bank.dof < YOUNG else DOF_AFTER_FALL, 1.0 if scale_known else ratio)
