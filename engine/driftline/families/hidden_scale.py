"""What volatility models on a lattice share: errors that are N(0, (scale·deviations[node])²).

A scale that is not given starts from the first readings, and then follows the mean volatility.
"""

import math

from driftline.families import returns
from driftline.filters.discrete import fixed_grid
from driftline.numerics.distributions import LOG_2PI, deviate_between, normal_cdf
from driftline.numerics.jit import Array, Record, kernel

WILD = 12.0  # a reading is learned from as at most this many forecast deviations
QUIET = 0.25  # of the lowest deviation; and
QUIET_PATIENCE = 12  # this many readings in a row below that mean a new scale, as wild ones do
MEMORY = 1000
SMALLEST = 1e-12


@kernel
def weigh(masses: Array, deviations: Array, error: float, posterior: Array) -> float:
    """posterior ∝ masses·N(error; 0, deviations²), for rising deviations. Returns the log density."""
    widest = fixed_grid.NODES - 1
    while masses[widest] == 0 and widest > 0:
        widest -= 1
    least = 0.5 * (error / deviations[widest]) ** 2  # taken out, so that some node cannot underflow
    for i in range(fixed_grid.NODES):
        posterior[i] = 0.0
        if masses[i] > 0:
            excess = 0.5 * error**2 * (deviations[i] ** -2 - deviations[widest] ** -2)
            posterior[i] = masses[i] * math.exp(-max(excess, 0.0)) / deviations[i]
    return math.log(fixed_grid.normalise(posterior, posterior)) - least - 0.5 * LOG_2PI


@kernel
def tail(masses: Array, deviations: Array, size: float) -> float:
    """The probability of an error below −size."""
    total = 0.0
    for i in range(fixed_grid.NODES):
        if masses[i] > fixed_grid.NEGLIGIBLE:
            total += masses[i] * normal_cdf(-size / deviations[i])
    return total


@kernel
def observe(
    masses: Array, deviations: Array, error: float, unit: float, posterior: Array, out: Record
) -> bool:
    """Score an error, for deviations in multiples of `unit`, and find the posterior. True if it was wild."""
    size, limit = min(abs(error) / unit, 1e100), WILD * fixed_grid.moments(masses, deviations)[0]
    beyond = tail(masses, deviations, size)
    out.surprise = abs(deviate_between(beyond, 1 - beyond))
    out.residual = math.copysign(out.surprise, error)
    out.loglik = weigh(masses, deviations, size, posterior) - math.log(unit)
    if size > limit:
        weigh(masses, deviations, limit, posterior)
    return size > limit


@kernel
def follow(scale: float, implied: float, count: int) -> float:
    """Move towards the scale that this step implies. The first steps lean on the seed, so count for less."""
    return max(scale + (implied - scale) / min(count / 2 + returns.SEED_RETURNS, MEMORY), SMALLEST)


@kernel
def check_scale(feed: Record, wild: bool, size: float) -> None:
    """Seed the scale again after a run of wild or quiet readings; `size` is in lowest deviations.

    feed.wild counts the first kind upwards, and the second downwards.
    """
    if wild:
        feed.wild = max(feed.wild, 0) + 1
    elif size > 0:
        feed.wild = min(feed.wild, 0) - 1 if size < QUIET else 0
    if not -QUIET_PATIENCE < feed.wild < returns.WILD_PATIENCE:
        feed.wild, feed.count, feed.running, feed.mean_square = 0, 0, 0, 0.0
