"""Liu-West for parameters of which only a range is known: floors for their spreads, with no unit to go by.

Each resampling loses some of the cloud's variance by chance, so left alone it collapses and freezes.
A spread here is a parameter's standard deviation on the free scale given those before it, so that a
cloud which flattens onto a line is noticed too. Its floor is the largest of

    the present spread, inflated by a little more than chance takes away      (covariance inflation)
    a share of its geometric mean while the readings still outweighed chance
    a faster inflation, while the mean drifts one way as no posterior mean does

The first fades, and the second narrows, as the particles grow in number.
"""

import math
from typing import Any

import numpy as np

from driftline.filters.particle import smc
from driftline.learning.liu_west import SHRINKAGE
from driftline.learning.parameters import Parameter, within
from driftline.numerics.jit import Record, kernel
from driftline.numerics.matrices import cholesky, copy_matrix, dot, fill

PRIOR_SPREAD = 1.2  # of the logit; a wider prior strands particles at a range's ends, where it is flat
INFLATION = 3.2  # of the variance, over the effective sample size
EARLY = 0.4  # and over the resamplings so far, since the first ones are the least exact
MOST_INFLATION = 0.2
SHARE = 0.7
# The geometric mean covers the last tenth of the resamplings, until those number SETTLED times the particles.
RECENT, SETTLED, LASTING_GAIN = 10.0, 0.15, 0.02
DRIFT_MEMORY, DRIFT_LIMIT, DRIFT_INFLATION = 100.0, 4.0, 1.05  # resamplings; a t statistic; a factor
COLLAPSE = 1.5  # a floor this many times the spread
NARROWEST = 1e-6  # float32 resolves no less

HISTORY = np.dtype([(name, "f8") for name in ("count", "mean", "usual_spread", "drift", "square")])


def ranged(value: float, low: float, high: float) -> Parameter:
    """The prior is centred on the value; or a little inside, since an edge has no logit."""
    inside = low + (high - low) * (0.05 if value == low else 0.95)
    return within(value if low < value < high else inside, low, high, PRIOR_SPREAD)


def state_fields(count: int, particles: int) -> dict[str, Any]:
    return {"theta": ("f4", (count, particles)), "history": (HISTORY, (count,))}


@kernel
def noise(state: Record, work: Record) -> None:
    """work.jitter.cov ← the jitter's covariance.

    If the cloud's is LL', adding a multiple of lₐlₐ', for L's column lₐ, widens the spread Lₐₐ alone.
    """
    cov, factor, moved, n = work.jitter.cov, work.jitter.factor, work.jitter.moved, state.theta.shape[1]
    chance = smc.concentration(work.cloud.weights)
    copy_matrix(cov, factor)
    cholesky(factor)
    for a in range(len(cov)):
        fill(cov[a], 0.0)
    for a in range(len(cov)):
        past, spread, mean = state.history[a], factor[a, a], work.jitter.mean[a]
        if not past.count:
            past.mean, past.usual_spread = mean, work.table[a].spread
        least = max(spread, SHARE * past.usual_spread, NARROWEST)
        moved[a] = (mean - past.mean - dot(factor[a, :a], moved[:a])) / least
        floor = min(max(spread * _inflation(past, moved[a], chance), least), work.table[a].spread)
        lacking = max(floor**2 - spread**2, 0.0)
        # The direction lₐ of a cloud that has just collapsed is chance, so that gets independent noise.
        along = floor < COLLAPSE * spread
        share = 1 - SHRINKAGE**2 + (lacking / spread**2 if along else 0.0)
        cov[a, a] += 0.0 if along else lacking
        for i in range(a, len(cov)):
            for j in range(a, i + 1):
                cov[i, j] += share * factor[i, a] * factor[j, a]
        gain = RECENT / (past.count + RECENT) / (1 + (past.count / (SETTLED * n)) ** 2) + LASTING_GAIN / n
        past.usual_spread *= (floor / past.usual_spread) ** gain
        # Added noise forgets the prior too, so add the Langevin drift of a law uniform over the range.
        past.mean = work.jitter.mean[a] = mean - 0.5 * lacking * math.tanh(mean / 2)
        past.count += 1


@kernel
def _inflation(past: Record, moved: float, chance: float) -> float:
    """The factor for a spread, given how many spreads the mean has just moved."""
    past.drift += (moved - past.drift) / DRIFT_MEMORY
    past.square += (moved * moved - past.square) / DRIFT_MEMORY
    drifting = 2 * DRIFT_MEMORY * past.drift**2 > DRIFT_LIMIT**2 * past.square
    added = INFLATION * chance + EARLY / (past.count + RECENT)
    return DRIFT_INFLATION if drifting else math.sqrt(1 + min(added, MOST_INFLATION))
