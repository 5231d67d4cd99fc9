"""The covariates' coefficients: further states after the waves, each a slow random walk.

A covariate is measured from its first value, and in units of its `reach`, the furthest that it has been
from there. So neither its origin nor its unit matters, and one that has never changed explains nothing.
"""

import numpy as np

from driftline.filters.gaussian import kalman
from driftline.filters.gaussian.harmonic import TREND
from driftline.numerics.jit import Array, Record, kernel

EFFECT = 1000.0  # prior deviation, in shocks, of what a covariate's first change does
FAR = 100.0  # reaches; after such a change, a prior that was made for the first would be absurdly wide

SEEN = np.dtype([("origin", "f8"), ("reach", "f8")])


@kernel
def begin(state: Record, covariates: Array) -> None:
    for j in range(len(covariates)):
        state.covariates[j].origin, state.covariates[j].reach = covariates[j], 0.0


@kernel
def prepare(c: Record, state: Record, work: Record, covariates: Array) -> None:
    """Fill the covariates' places in work.row and work.q, and give a new coefficient its prior."""
    first = len(state.mean) - len(covariates)
    for j in range(len(covariates)):
        seen, i = state.covariates[j], first + j
        x = work.row[i] = covariates[j] - seen.origin
        unknown = not 0 < state.cov[i, i] * seen.reach**2 < 1
        if unknown and abs(x) > FAR * seen.reach:
            kalman.forget(state.mean, state.cov, i)
            state.cov[i, i] = (EFFECT / x) ** 2
        seen.reach = max(seen.reach, abs(x))
        wander = work.q[TREND] * (c.trend_memory / c.memory) ** 2
        work.q[i] = wander / seen.reach**2 if seen.reach else 0.0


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
