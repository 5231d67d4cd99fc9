"""The law of the next return. It treats the next h as normal within each next regime."""

import math

import numpy as np
from numpy import float32 as f32

from driftline.filters.particle import smc
from driftline.models.volatility.switching_volatility import dynamics
from driftline.models.volatility.switching_volatility.dynamics import PHI, SHAPE, SIGMA
from driftline.numerics import tails
from driftline.numerics.elementary import ONE, exp32
from driftline.numerics.jit import Array, Record, kernel, summing_kernel

RECORD = np.dtype([*((name, "f8", (2,)) for name in ("chance", "mean", "sd")), ("shape", "f8")])
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()


@summing_kernel
def _given(regime: int, state: Record, work: Record, theta: Array) -> tuple[float, float]:
    """work.mean ← each particle's next h in this regime, and work.noise its weight.

    Returns the chance of the regime, and the variance that the move adds.
    """
    chance, variance = f32(1e-30), f32(0)
    for i in range(len(state.h)):
        turbulent = dynamics.chance_of_turbulence(theta, i, state.regime[i])
        work.noise[i] = work.cloud.weights[i] * (turbulent if regime else ONE - turbulent)
        work.mean[i] = dynamics.expected_h(theta, i, state.h[i], f32(regime), theta[PHI, i])
        chance += work.noise[i]
        variance += work.noise[i] * theta[SIGMA, i] * theta[SIGMA, i]
    for i in range(len(state.h)):
        work.noise[i] *= ONE / chance
    return float(chance), float(variance / chance)


@kernel
def two_tails(family: int, ahead: Record, log_size: float) -> float:
    """The chance of a larger return, of either sign."""
    total = 0.0
    for regime in range(2):
        for k in range(len(NODES)):
            log_z = f32(log_size - 0.5 * (ahead.mean[regime] + ahead.sd[regime] * NODES[k]))
            log_tail = tails.look_up(tails.LOG_TWO_TAILS, family, f32(ahead.shape), log_z)
            total += ahead.chance[regime] * NODE_WEIGHTS[k] * exp32(log_tail)
    return total


@kernel
def publish(c: Record, state: Record, work: Record, theta: Array, out: Record) -> None:
    ahead, square = state.forecast, 0.0
    ahead.chance[1] = 0
    for regime in range(1 + c.switching):
        ahead.chance[regime], added = _given(regime, state, work, theta)
        mean, sd = smc.moments(work.mean, work.noise)
        ahead.mean[regime], ahead.sd[regime] = mean, math.sqrt(sd * sd + added)
        square += ahead.chance[regime] * math.exp(min(mean + ahead.sd[regime] ** 2 / 2, 200))
    ahead.shape = smc.moments(theta[SHAPE], work.cloud.weights)[0]
    out.forecast_volatility = math.sqrt(square)
    log_size, stride = math.log(out.forecast_volatility), 4.0
    for _ in range(13):
        log_size += stride if two_tails(c.family, ahead, log_size) > 0.02 else -stride
        stride /= 2
    out.forecast_q01 = -math.exp(log_size)
