"""The outputs. The law of the next return treats the next h as normal within each next regime."""

import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import Tick
from driftline.families import particle_volatility as shared
from driftline.families.particle_volatility import Move
from driftline.families.returns import LEVEL
from driftline.filters.particle import smc
from driftline.guards import checks
from driftline.models.volatility.switching_volatility import dynamics
from driftline.models.volatility.switching_volatility.dynamics import (
    LEAVE_CALM,
    LEAVE_TURBULENT,
    LIFT,
    MU,
    PHI,
    SHAPE,
    SIGMA,
)
from driftline.numerics import tails
from driftline.numerics.distributions import deviate_with_tail
from driftline.numerics.elementary import HALF, ONE, exp32
from driftline.numerics.jit import Array, Record, kernel, summing_kernel

RECORD = np.dtype([*((name, "f8", (2,)) for name in ("chance", "mean", "sd")), ("shape", "f8")])
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()
QUIET, QUIET_PER_OUTLIER = 1 / 3, 8  # so many returns below this share of the calm level count as an outlier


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
def _two_tails(family: int, ahead: Record, log_size: float, sizes: bool) -> float:
    """The chance of a larger return, of either sign; with `sizes`, times its mean size over this one's."""
    table, total = tails.LOG_TAIL_SIZE if sizes else tails.LOG_TWO_TAILS, 0.0
    for regime in range(2):
        for k in range(len(NODES)):
            log_z = f32(log_size - 0.5 * (ahead.mean[regime] + ahead.sd[regime] * NODES[k]))
            log_tail = tails.look_up(table, family, f32(ahead.shape), log_z) - f32(sizes) * log_z
            total += ahead.chance[regime] * NODE_WEIGHTS[k] * exp32(log_tail)
    return total


@kernel
def _forecast(c: Record, state: Record, work: Record, theta: Array, out: Record) -> None:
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
        log_size += stride if _two_tails(c.family, ahead, log_size, False) > 2 * LEVEL else -stride
        stride /= 2
    out.forecast_q01 = -math.exp(log_size)
    deeper = _two_tails(c.family, ahead, log_size, True) / _two_tails(c.family, ahead, log_size, False)
    out.expected_shortfall = out.forecast_q01 * deeper


@kernel
def publish(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    (value, span), weights, deviations = y, work.cloud.weights, work.values[0]
    if not (tick.first or math.isnan(value)):
        rarity = _two_tails(
            c.family, state.forecast, math.log(max(abs(value) / math.sqrt(span), 1e-300)), False
        )
        out.residual = math.copysign(deviate_with_tail(math.log(min(rarity, 1.0))), value)
    for i in range(len(weights)):
        deviations[i] = exp32(HALF * state.h[i])
    shared.publish(state, deviations, weights, out)
    out.p_turbulent = min(smc.moments(state.regime, weights)[0], 1.0)
    _forecast(c, state, work, theta, out)
    _as_settings(c, work, theta, out)
    if c.learning and c.switching and math.isnan(c.mu) and abs(state.market.seen) > 0:
        _watch_for_fall(c, state, out.parameters[MU])


@kernel
def _watch_for_fall(c: Record, state: Record, calm: float) -> None:
    """No regime lies below the calm one, so a long run of returns far under it starts the key again."""
    state.quiet = checks.extend(state.quiet, abs(state.market.seen) < QUIET * calm)
    if checks.must_restart(c, state.quiet // QUIET_PER_OUTLIER):
        state.feed.wild = state.quiet


@kernel
def _as_settings(c: Record, work: Record, theta: Array, out: Record) -> None:
    """Turn the moments of θ in `out` into those of the settings; null for any that the model does not use."""
    means, spreads = out.parameters, out.spreads
    for i in range(theta.shape[1]):
        work.noise[i] = tails.index_of(c.family, theta[SHAPE, i])
    means[SHAPE], spreads[SHAPE] = smc.moments(work.noise, work.cloud.weights)
    for k in range(len(means)):
        if k in (MU, LIFT):
            means[k] = math.exp(means[k] / 2)
            spreads[k] *= means[k] / 2
        elif k in (LEAVE_CALM, LEAVE_TURBULENT):
            means[k] = 1 - means[k]
        spreads[k] *= c.learning
        of_regimes = k in (LIFT, LEAVE_CALM, LEAVE_TURBULENT)
        if (of_regimes and not c.switching) or (k == SHAPE and c.family == tails.NORMAL):
            means[k] = spreads[k] = math.nan
