"""What volatility models on a lattice share: errors that are N(0, (scale·deviations[node])²).

A scale that is not given starts from the first readings, and then follows the mean volatility.
"""

import math

from driftline.declare import OK, RESTARTED
from driftline.families import returns
from driftline.filters.discrete import belief, fixed_grid
from driftline.guards.checks import is_outlier, must_restart
from driftline.numerics.distributions import LOG_2PI, deviate_between, normal_cdf
from driftline.numerics.jit import Array, Record, kernel

QUIET = 0.25  # of the lowest deviation
QUIET_PER_OUTLIER = 4  # readings in a row below that count as one outlier towards a restart
MEMORY = 1000
SMALLEST = 1e-12


@kernel
def weigh(masses: Array, deviations: Array, error: float, posterior: Array) -> float:
    """Bayes' rule: posterior ∝ masses·N(error; 0, deviations²), for rising deviations.

    Returns the log density. Unlike `belief.update`, it needs no logarithm for each node.
    """
    widest = fixed_grid.NODES - 1
    while masses[widest] == 0 and widest > 0:
        widest -= 1
    least = 0.5 * (error / deviations[widest]) ** 2  # taken out, so that some node cannot underflow
    for i in range(fixed_grid.NODES):
        posterior[i] = 0.0
        if masses[i] > 0:
            excess = 0.5 * error**2 * (deviations[i] ** -2 - deviations[widest] ** -2)
            posterior[i] = masses[i] * math.exp(-max(excess, 0.0)) / deviations[i]
    return math.log(belief.normalise(posterior)) - least - 0.5 * LOG_2PI


@kernel
def tail(masses: Array, deviations: Array, size: float) -> float:
    """The probability of an error below −size."""
    total = 0.0
    for i in range(fixed_grid.NODES):
        if masses[i] > fixed_grid.NEGLIGIBLE:
            total += masses[i] * normal_cdf(-size / deviations[i])
    return total


@kernel
def tail_size(masses: Array, deviations: Array, size: float) -> float:
    """The mean size of an error below −size, times the probability of one."""
    total = 0.0
    for i in range(fixed_grid.NODES):
        if masses[i] > fixed_grid.NEGLIGIBLE and size < 6 * deviations[i]:
            total += masses[i] * deviations[i] * math.exp(-0.5 * ((size / deviations[i]) ** 2 + LOG_2PI))
    return total


@kernel
def observe(
    c: Record, masses: Array, deviations: Array, error: float, unit: float, posterior: Array, out: Record
) -> bool:
    """Score an error, for deviations in multiples of `unit`. True for an outlier, which is winsorised."""
    size, expected = min(abs(error) / unit, 1e100), belief.moments(masses, deviations)[0]
    beyond = tail(masses, deviations, size)
    out.surprise = abs(deviate_between(beyond, 1 - beyond))
    out.residual = math.copysign(out.surprise, error)
    out.loglik = weigh(masses, deviations, size, posterior) - math.log(unit)
    outlier = is_outlier(c, size, expected)
    if outlier:
        weigh(masses, deviations, c.outlier_limit * expected, posterior)
    return outlier


@kernel
def follow(scale: float, implied: float, count: int) -> float:
    """A running mean of the scale that each step implies. The first lean on the seed, so count for less."""
    return max(scale + (implied - scale) / min(count / 2 + returns.SEED_RETURNS, MEMORY), SMALLEST)


@kernel
def check_scale(c: Record, feed: Record, outlier: bool, size: float) -> int:
    """The step's status. A run of outliers or of quiet readings has the scale seeded again.

    `size` is in lowest deviations. feed.wild counts the first kind upwards, and the second downwards.
    """
    if outlier:
        feed.wild = max(feed.wild, 0) + 1
    elif size > 0:
        feed.wild = min(feed.wild, 0) - 1 if size < QUIET else 0
    if not must_restart(c, max(feed.wild, -feed.wild // QUIET_PER_OUTLIER)):
        return OK
    feed.wild = feed.count = feed.running = feed.mean_square = 0
    return RESTARTED
