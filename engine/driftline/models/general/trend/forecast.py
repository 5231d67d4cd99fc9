"""The reading `horizon` steps on: each path carried forward, and the changes that may come meanwhile."""

import math

from driftline.filters.gaussian import polynomial
from driftline.filters.mixture import mixture_kalman
from driftline.numerics.jit import Record, kernel
from driftline.numerics.matrices import dot, quadratic_form

NEGLIGIBLE = 1e-9  # a path this unlikely is left out


@kernel
def publish(c: Record, state: Record, work: Record, widen: float, out: Record) -> None:
    """The mixture's mean and variance of g·x, where g (n,) carries the trend and the noise to the horizon.

    No path holds a change later than the last reading, so those are counted from that reading. Hence
    a step through a missing reading leaves the forecast for any one time as it was.
    """
    order, g = c.sizes.shape[1], work.ahead
    for i in range(order):
        g[i] = polynomial.carry(0, i, c.horizon)
    g[order] = 0.0
    rate = (1 + state.ledger.found) / (1 / c.change_rate + state.ledger.steps)  # a gamma posterior's mean
    coming = _coming(c, rate, state.feed.span + c.horizon)
    total = mean = variance = 0.0
    for k in range(len(c.phi)):
        g[order + 1] = c.phi[k] ** c.horizon
        fresh = (1 - g[order + 1] ** 2 + coming) / (1 - c.phi[k] ** 2)
        leaves, weights = mixture_kalman.leaves(work.trees[k])
        for i in range(len(leaves)):
            path, weight = leaves[i], work.shares[k] * weights[i]
            if weight > NEGLIGIBLE:
                total += weight
                share, gap = weight / total, dot(g, path.mean) - mean
                own = widen * max(path.scale, state.floor) * (quadratic_form(g, path.cov) + fresh)
                mean += share * gap
                variance += share * (own + (1 - share) * gap * gap - variance)
    out.forecast = mean
    if not math.isnan(out.trend_sd):
        out.forecast_sd = math.sqrt(variance)


@kernel
def _coming(c: Record, rate: float, steps: float) -> float:
    """The variance that changes add over so many steps, in units of the noise's.

    Each kind is discounted by the root of the chance that it comes at all. Otherwise rare sharp turns
    would make up nearly all of a band's width, though they lie outside any usual band.
    """
    variance = 0.0
    for regime in range(len(c.shares)):
        own_rate = rate * c.shares[regime]
        weight = own_rate * math.sqrt(-math.expm1(-own_rate * steps))
        for i in range(c.sizes.shape[1]):
            variance += weight * c.sizes[regime, i] ** 2 * polynomial.summed_squares(i, steps)
    return variance
