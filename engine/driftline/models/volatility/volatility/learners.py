"""What each learner needs of the volatility model, and the step that it makes."""

import math
from dataclasses import replace

import numpy as np
from numpy import float32 as f32

from driftline.declare import Tick
from driftline.families import particle_volatility as shared
from driftline.families.particle_volatility import Move
from driftline.learning import liu_west, parameters, particle_learning, storvik, sufficient
from driftline.learning.parameters import FISHER, LOG, LOGIT, Parameter
from driftline.models.volatility.volatility import dynamics
from driftline.models.volatility.volatility.dynamics import (
    DRIFT,
    LEARNING,
    MU,
    PARAMETERS,
    PHI,
    RHO,
    SIGMA,
    SKEW,
)
from driftline.numerics.elementary import ONE, clamp, max32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel, summing_kernel
from driftline.numerics.matrices import copy_vector

MU_MEMORY, WIDEST_MU_FLOOR = 500, 2.0
REGRESSORS, STORVIK_PRIOR_DOF = 3, 10.0
SLOW = np.isin(np.arange(PARAMETERS), (PHI, SIGMA, RHO))
PROPOSAL = LEARNING + PARAMETERS


def table(phi: float, sigma: float, rho: float, drift: float, skew: float, leverage: bool) -> Array:
    """`_rescale` fills in μ, and the usual volatility as the drift's unit."""
    rows = [
        Parameter(math.nan, spread=1.0, floor=0.15),
        Parameter(phi, LOGIT, spread=0.8, floor=0.35, least=-5, most=7),
        Parameter(sigma, LOG, spread=0.5, floor=0.14, least=-5, most=1),
        Parameter(rho, FISHER, spread=0.5, floor=0.12 * leverage, least=-2, most=2, held=not leverage),
        Parameter(drift, spread=0.05, floor=0.018),
        Parameter(skew, spread=0.12, floor=0.045, least=-0.6, most=0.6),
    ]
    return parameters.table_of(rows)


def storvik_prior(phi: float, sigma: float, rho: float) -> Array:
    """For the regression of h' − h on (1, h − centre, shock), whose slopes are φ − 1 and σρ."""
    mean, sd = np.array([0, phi - 1, sigma * rho]), np.array([1 - phi + 0.01, 1 - phi + 0.005, sigma / 2])
    return storvik.prior_sums(mean, sd, sigma * math.sqrt(1 - rho**2), STORVIK_PRIOR_DOF)


@inline_kernel
def _rescale(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    centre = work.table[MU].value = shared.centre(c, state.feed)
    work.table[DRIFT].width = math.exp(centre / 2 if tick.first else state.feed.usual)


@summing_kernel
def _floors(c: Record, state: Record, work: Record, free: Array, y: Move, tick: Tick, out: Record) -> None:
    """Two parameters' precision depends on how far h wanders.

    μ's floor is the error of a mean of h: were it fixed, a wrong μ would drive φ towards 1, where the data
    no longer correct μ. The drift is seen best in the calmest spells.
    """
    logit_phi = log_sigma = f32(0)
    for i in range(free.shape[1]):
        logit_phi += free[PHI, i]
        log_sigma += free[SIGMA, i]
    phi, sigma = 1 / (1 + math.exp(-logit_phi / free.shape[1])), math.exp(log_sigma / free.shape[1])
    mu, drift = work.table[MU], work.table[DRIFT]
    mu.floor = clamp(sigma / (1 - phi) / math.sqrt(MU_MEMORY), mu.floor, WIDEST_MU_FLOOR)
    drift.floor *= math.exp(-min(sigma**2 / (1 - phi**2), 8) / 4)


@inline_kernel
def _publish(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    dynamics.publish(c, state, work, theta, y, tick, out)
    out.parameters[MU] = math.exp(out.parameters[MU] / 2)
    out.spreads[MU] *= out.parameters[MU] / 2


@kernel
def _posterior(
    c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record
) -> None:
    """Draw the regression's (intercept, φ − 1, σρ, σ√(1 − ρ²)) and solve for the model's parameters."""
    if tick.first:
        state.centre = shared.centre(c, state.feed)
    sufficient.draw(c, state.statistics, work, theta[: REGRESSORS + 1], tick.stream, tick.step, LEARNING)
    for i in range(theta.shape[1]):
        intercept, pull = theta[0, i], clamp(-theta[1, i], f32(0.001), f32(0.99))
        tied, free = theta[2, i] * f32(c.leverage), max(theta[3, i], f32(1e-3))
        sigma = np.sqrt(tied * tied + free * free)
        theta[MU, i] = f32(state.centre) + clamp(intercept / pull, f32(-10), f32(10))
        theta[PHI, i], theta[SIGMA, i] = ONE - pull, sigma
        theta[RHO, i] = clamp(tied / sigma, -f32(0.99), f32(0.99))
        theta[DRIFT, i], theta[SKEW, i] = c.table[DRIFT].value, c.table[SKEW].value


@kernel
def _look_ahead(
    c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record
) -> bool:
    """Particle learning's, where it applies; work.target is NaN where it does not."""
    (value, span), work.target = y, math.nan
    if not (c.adapted and shared.teaches(c, state.feed, value) and tick.dt > 0):
        return dynamics.look_ahead(c, state, work, theta, y, tick, out)
    dynamics.predict(state, work, theta, tick.dt)
    size = abs(value - c.table[DRIFT].value * span) / math.sqrt(span)
    limit = c.outlier_limit * math.exp(0.5 * max32(state.h))
    work.target = particle_learning.look_ahead(min(size, limit), work)
    return True


@kernel
def _move(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    copy_vector(state.h, work.before[0])
    copy_vector(state.shock, work.before[1])
    if math.isnan(work.target):
        dynamics.move(c, state, work, theta, y, tick, out)
    else:
        dynamics.predict(state, work, theta, tick.dt)
        particle_learning.propose(state, work, tick.stream, tick.step, PROPOSAL)


@kernel
def _regress(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    """(h' − h)/√dt = β₀·√dt + β₁·√dt·(h − centre) + β₂·shock + noise."""
    if shared.teaches(c, state.feed, y[0]) and 0 < tick.dt <= sufficient.LONGEST_STEP:
        cases, root = work.cases, math.sqrt(tick.dt)
        for i in range(len(state.h)):
            h = float(work.before[0, i])
            cases[0, i], cases[1, i] = root, root * (h - state.centre)
            cases[2, i], cases[3, i] = float(work.before[1, i]) * c.leverage, (state.h[i] - h) / root
        sufficient.learn(c, state.statistics, work)


_TABLED = replace(dynamics.EQUATIONS, prepare=_rescale)
_REGRESSED = replace(dynamics.EQUATIONS, look_ahead=_look_ahead, move=_move, publish=_publish)
FIXED = shared.on_returns(parameters.fixed(_TABLED, PARAMETERS))
LIU_WEST = shared.on_returns(liu_west.learner(replace(_TABLED, publish=_publish), _floors))
SUFFICIENT = shared.on_returns(sufficient.learner(_REGRESSED, _posterior, _regress))
