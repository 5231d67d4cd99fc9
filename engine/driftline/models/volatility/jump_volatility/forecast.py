"""The law of the next return: the next V as log-normal, and the parameters at their means."""

import math

import numpy as np

from driftline.families.returns import LEVEL
from driftline.filters.particle import smc
from driftline.models.volatility.jump_volatility.parameters import DRIFT, JUMP_MEAN, JUMP_SD, RATE, UNIT
from driftline.numerics.distributions import deviate_between, normal_cdf, normal_logpdf
from driftline.numerics.elementary import log32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()
PARTS = 2 * len(NODES)  # each value of V, without and with a jump
RECORD = np.dtype(
    [("variances", "f8", NODES.shape), *((name, "f8") for name in ("drift", "rate", "mean", "sd"))]
)


@inline_kernel
def _part(ahead: Record, k: int, span: float) -> tuple[float, float, float]:
    """The weight, mean and variance of one normal in the mixture."""
    jump, node, rate = k % 2, k // 2, min(ahead.rate * span, 0.5)
    weight = NODE_WEIGHTS[node] * (rate if jump else 1 - rate)
    return weight, ahead.drift * span + jump * ahead.mean, ahead.variances[node] * span + jump * ahead.sd**2


@kernel
def _beyond(ahead: Record, value: float, span: float, side: float) -> float:
    """The probability of a return below `value`, or above it if `side` is −1."""
    total = 0.0
    for k in range(PARTS):
        weight, mean, variance = _part(ahead, k, span)
        total += weight * normal_cdf(side * (value - mean) / math.sqrt(variance))
    return total


@kernel
def _mean_below(ahead: Record, value: float) -> float:
    total = chance = 0.0
    for k in range(PARTS):
        weight, mean, variance = _part(ahead, k, 1.0)
        below = normal_cdf((value - mean) / math.sqrt(variance))
        total += weight * (mean * below - variance * math.exp(normal_logpdf(value - mean, variance)))
        chance += weight * below
    return total / chance


@kernel
def residual(ahead: Record, value: float, span: float) -> float:
    return deviate_between(_beyond(ahead, value, span, 1.0), _beyond(ahead, value, span, -1.0))


@kernel
def log_density(ahead: Record, value: float, span: float) -> float:
    total = -math.inf
    for k in range(PARTS):
        weight, mean, variance = _part(ahead, k, span)
        if weight > 0:
            total = np.logaddexp(total, math.log(weight) + normal_logpdf(value - mean, variance))
    return total


@kernel
def publish(ahead: Record, variance: Array, weights: Array, spare: Array, out: Record) -> None:
    """From the particles' next variance (n,), and the parameters already in `out`."""
    for i in range(len(spare)):
        spare[i] = log32(variance[i])
    mean, sd = smc.moments(spare, weights)
    for node in range(len(NODES)):
        ahead.variances[node] = math.exp(mean + sd * NODES[node])
    theta = out.parameters
    ahead.drift, ahead.rate = theta[DRIFT], theta[RATE]
    ahead.mean, ahead.sd = theta[JUMP_MEAN] * theta[UNIT], theta[JUMP_SD] * theta[UNIT]
    from_jumps = ahead.rate * (ahead.sd**2 + (1 - ahead.rate) * ahead.mean**2)
    out.forecast_volatility = math.sqrt(smc.moments(variance, weights)[0] + from_jumps)
    quantile = stride = -5 * out.forecast_volatility  # by Cantelli's inequality, it is within ten of these
    for _ in range(11):
        stride /= 2
        quantile += stride if _beyond(ahead, ahead.drift + quantile, 1.0, 1.0) > LEVEL else -stride
    out.forecast_q01 = ahead.drift + quantile
    out.expected_shortfall = _mean_below(ahead, out.forecast_q01)
