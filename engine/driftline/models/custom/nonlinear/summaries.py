"""The outputs, from points (count, n) with weights (count,): a grid's nodes, or particles."""

import math

from driftline.declare import BROKEN, OK
from driftline.models.custom.nonlinear.laws import Context, observe
from driftline.numerics.distributions import deviate_between, normal_cdf
from driftline.numerics.jit import Array, Record, kernel


@kernel
def expect(points: Array, weights: Array, y: Array, t: int, context: Context, out: Record) -> None:
    """The readings' means and deviations, in one pass (West 1979) over the points where they are finite."""
    laws, means, squares, total = context[1], out.expected, out.expected_sd, 0.0
    below = above = 0.0
    for j in range(len(means)):
        means[j] = squares[j] = 0.0
    for i in range(len(points)):
        observe(points[i], t, context, laws.mean, laws.sd)
        usable = weights[i] > 0
        for j in range(len(means)):
            usable &= math.isfinite(laws.mean[j] + laws.sd[j])
        if usable:
            z = (y[0] - laws.mean[0]) / abs(laws.sd[0])
            tail = weights[i] * normal_cdf(-abs(z))
            below += tail if z < 0 else weights[i] - tail
            above += weights[i] - tail if z < 0 else tail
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
        total = mean = variance = 0.0
        for i in range(len(points)):
            total, mean = total + weights[i], mean + weights[i] * points[i, k]
        mean /= total
        for i in range(len(points)):
            variance += weights[i] * (points[i, k] - mean) ** 2
        out.mean[k], out.sd[k] = mean, math.sqrt(variance / total)


@kernel
def finish(y: Array, out: Record) -> int:
    """Add `surprise`. If the state is no longer finite, publish nothing and start again."""
    for j in range(len(y)):
        surprise = abs(y[j] - out.expected[j]) / out.expected_sd[j]
        if surprise > out.surprise or math.isnan(out.surprise):
            out.surprise = min(surprise, 1e300)
    sound = True
    for k in range(len(out.mean)):
        sound &= math.isfinite(out.mean[k] + out.sd[k])
    for j in range(len(y)):
        sound &= math.isfinite(out.expected_sd[j])
    if sound:
        return OK
    out.loglik = out.surprise = out.residual = math.nan
    for k in range(len(out.mean)):
        out.mean[k] = out.sd[k] = math.nan
    for j in range(len(y)):
        out.expected[j] = out.expected_sd[j] = math.nan
    return BROKEN
