"""The covariates' coefficients: further states after the waves, each a slow random walk.

A covariate is measured from its first value, and in units of its `reach`, the furthest that it has been
from there. So neither its origin nor its unit matters, and one that has never changed explains nothing.
"""

import numpy as np

from driftline.filters.gaussian import kalman
from driftline.filters.gaussian.harmonic import TREND
from driftline.guards.checks import extend
from driftline.numerics.jit import Array, Record, kernel

EFFECT = 1000.0  # prior deviation, in shocks, of what a covariate's first change does
FAR = 100.0  # priors; a change that leaves this much doubt shows that the covariate has another scale

SEEN = np.dtype([("origin", "f8"), ("reach", "f8"), ("far", "i8")])


@kernel
def begin(state: Record, covariates: Array) -> None:
    for j in range(len(covariates)):
        state.covariates[j].origin, state.covariates[j].reach = covariates[j], 0.0


@kernel
def prepare(c: Record, state: Record, work: Record, covariates: Array) -> bool:
    """Fill the covariates' places in work.row and work.q. Says whether the reading can be judged.

    It cannot with a covariate far beyond its reach. If that lasts, its coefficient is learned afresh.
    """
    first, usable = len(state.mean) - len(covariates), True
    wander = work.q[TREND] * (c.trend_memory / c.memory) ** 2
    for j in range(len(covariates)):
        seen, i = state.covariates[j], first + j
        x = work.row[i] = covariates[j] - seen.origin
        seen.far = extend(seen.far, state.cov[i, i] * x * x > (FAR * EFFECT) ** 2)
        if seen.far == 1:
            usable = False
        elif seen.far or (x and not seen.reach):
            kalman.forget(state.mean, state.cov, i)
            state.cov[i, i], seen.reach = (EFFECT / x) ** 2, abs(x)
        else:
            seen.reach = max(seen.reach, abs(x))
        work.q[i] = wander / seen.reach**2 if seen.reach else 0.0
    return usable


@kernel
def trend(state: Record, first: int) -> tuple[float, float]:
    """The trend's mean and variance with every covariate at 0. The coefficients start at state `first`."""
    mean, variance = state.mean[TREND], state.cov[TREND, TREND]
    for i in range(first, len(state.mean)):
        origin = state.covariates[i - first].origin
        mean -= origin * state.mean[i]
        variance -= 2 * origin * state.cov[TREND, i]
        for j in range(first, len(state.mean)):
            variance += origin * state.covariates[j - first].origin * state.cov[i, j]
    return mean, variance
