"""The outputs, from points (count, n) with weights (count,): a grid's nodes, or particles."""

import math

from driftline.declare import BROKEN, Tick
from driftline.declare.clock import status_after
from driftline.filters.discrete.belief import add_tails
from driftline.filters.particle import smc
from driftline.models.custom.nonlinear.laws import Context, observe, use_particle
from driftline.numerics.distributions import deviate_between
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import fill

WILD_START = 25.0  # deviations from the prior, beyond which a key's very first reading is not believed


@kernel
def expect(points: Array, weights: Array, y: Array, t: int, context: Context, out: Record) -> None:
    """The readings' means and deviations, in one pass (West 1979) over the points where they are finite."""
    laws, means, squares, total = context[1], out.expected, out.expected_sd, 0.0
    below = above = 0.0
    for j in range(len(means)):
        means[j] = squares[j] = 0.0
    for i in range(len(points)):
        use_particle(context, i)
        observe(points[i], t, context, laws.mean, laws.sd)
        usable = weights[i] > 0
        for j in range(len(means)):
            usable &= math.isfinite(laws.mean[j] + laws.sd[j])
        if usable:
            below, above = add_tails(below, above, weights[i], (y[0] - laws.mean[0]) / abs(laws.sd[0]))
            total += weights[i]
            for j in range(len(means)):
                gap = laws.mean[j] - means[j]
                means[j] += gap * (weights[i] / total)
                squares[j] += weights[i] * (gap * (laws.mean[j] - means[j]) + laws.sd[j] ** 2)
    for j in range(len(means)):
        squares[j] = math.sqrt(squares[j] / total)
    if not (context[0].log_density or math.isnan(below)):
        out.residual = deviate_between(below, above)


@kernel
def locate(points: Array, weights: Array, out: Record) -> None:
    for k in range(len(out.mean)):
        out.mean[k], out.sd[k] = smc.moments(points[:, k], weights)


@kernel
def finish(y: Array, tick: Tick, out: Record) -> int:
    """Add `surprise`. If the state is no longer finite, or began wildly, publish nothing and start again."""
    for j in range(len(y)):
        surprise = abs(y[j] - out.expected[j]) / out.expected_sd[j]
        if surprise > out.surprise or math.isnan(out.surprise):
            out.surprise = min(surprise, 1e300)
    sound = tick.step > 0 or not out.surprise > WILD_START
    for k in range(len(out.mean)):
        sound &= math.isfinite(out.mean[k] + out.sd[k])
    for j in range(len(y)):
        sound &= math.isfinite(out.expected_sd[j])
    if sound:
        return status_after(tick)
    fill(as_numbers(out), math.nan)
    return BROKEN
