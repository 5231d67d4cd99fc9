"""What each learner needs of the switching volatility model, and the step that it makes."""

import math
from dataclasses import replace

import numpy as np
from numpy import float32 as f32

from driftline.declare import Tick
from driftline.families.particle_volatility import Move, on_returns
from driftline.filters.particle import driver
from driftline.learning import liu_west, parameters, particle_learning, storvik, sufficient
from driftline.models.volatility.switching_volatility import dynamics, forecast
from driftline.models.volatility.switching_volatility.dynamics import (
    LEARNING,
    LEAVE_CALM,
    LIFT,
    MOVE,
    MU,
    PARAMETERS,
    PHI,
    SHAPE,
    SIGMA,
)
from driftline.numerics.elementary import ONE, clamp
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import fill
from driftline.numerics.random import fill_normal

REGRESSORS = 3
# After the regression's sums: how often each regime was left, and the time spent in each.
LEAVES, TIMES, ROWS = (storvik.rows(REGRESSORS) + extra for extra in (0, 2, 4))
SLOW = np.isin(np.arange(PARAMETERS), (PHI, SIGMA))
REDRAW = LEARNING + 32
FARTHEST_LEVEL = f32(20)


@inline_kernel
def _centre_table(
    c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record
) -> None:
    dynamics.prepare(c, state, work, theta, y, tick, out)
    work.table[MU].value = state.centre if math.isnan(c.mu) else c.mu


@kernel
def _prior(c: Record, state: Record, work: Record, free: Array, y: Move, tick: Tick, out: Record) -> None:
    """Liu-West starts from the regression's prior, and from logit-normal chances of leaving."""
    fill(free[PHI], math.nan)
    _redraw_outside(c, work, c.prior_column, c.prior_dof, free, tick)
    _from_regression(c, state.centre, free)
    parameters.unconstrain(work.table, free[: REGRESSORS + 1])
    for k in range(LEAVE_CALM, PARAMETERS):
        centre = work.table[k].value if k == SHAPE else c.leave_logits[k - LEAVE_CALM]
        fill_normal(free[k], tick.stream, tick.step, LEARNING + k)
        for i in range(free.shape[1]):
            free[k, i] = centre + work.table[k].spread * free[k, i]


@kernel
def _redraw_outside(c: Record, work: Record, sums: Array, dof: float, theta: Array, tick: Tick) -> None:
    draws, normals = theta[: REGRESSORS + 1], work.noise[: REGRESSORS + 1]
    storvik.redraw_outside(sums, dof, draws, c.bounds, work.factors, normals, tick.stream, tick.step, REDRAW)


@kernel
def _from_regression(c: Record, centre: float, theta: Array) -> None:
    """Turn the first four rows from the regression's (β₀, φ − 1, β₂, σ) into (μ, φ, lift, σ)."""
    for i in range(theta.shape[1]):
        pull = clamp(-theta[PHI, i], f32(0.001), f32(0.999 - c.lowest_persistence))
        theta[MU, i] = f32(centre) + clamp(theta[MU, i] / pull, -FARTHEST_LEVEL, FARTHEST_LEVEL)
        theta[LIFT, i] = clamp(theta[LIFT, i] / pull, f32(0.01), f32(10))
        theta[PHI, i], theta[SIGMA, i] = ONE - pull, clamp(theta[SIGMA, i], f32(1e-3), f32(4))


@kernel
def _posterior(
    c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record
) -> None:
    """Each particle switches with its mean chance, which is the same as with a drawn one."""
    statistics, sums, pooled = state.statistics, state.statistics.sums, state.statistics.pooled
    sufficient.draw(c, statistics, work, theta[: REGRESSORS + 1], tick.stream, tick.step, LEARNING)
    if sufficient.uses_estimate(c, statistics):
        for k in range(2):
            fill(theta[LEAVE_CALM + k], min(pooled[LEAVES + k, 0] / pooled[TIMES + k, 0], 0.99))
    else:
        _redraw_outside(c, work, sums, statistics.dof, theta, tick)
        for k in range(2):
            for i in range(theta.shape[1]):
                theta[LEAVE_CALM + k, i] = min(f32(sums[LEAVES + k, i]) / f32(sums[TIMES + k, i]), f32(0.99))
    if not c.switching:
        fill(theta[LEAVE_CALM], 0.0)
    fill(theta[SHAPE], c.table[SHAPE].value)
    _from_regression(c, state.centre, theta)


@kernel
def _look_ahead(
    c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record
) -> bool:
    dynamics.switch(c, state, work, theta, y, tick, out)
    if not c.adapted or math.isnan(work.size):
        return dynamics.guess(c, state, work, theta, tick.dt)
    dynamics.predict(state, work, theta, tick.dt)
    work.target = particle_learning.look_ahead(work.size, work)
    return True


@kernel
def _move(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    if not c.adapted or math.isnan(work.size):
        dynamics.move(c, state, work, theta, y, tick, out)
    else:
        dynamics.predict(state, work, theta, tick.dt)
        particle_learning.propose(state, work, tick.stream, tick.step, MOVE)


@kernel
def _regress(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    """(h' − h)/√dt = √dt·β·(1, h − centre, s') + noise, and the counts of the chain's moves."""
    if math.isnan(work.size) or not 0 < tick.dt <= sufficient.LONGEST_STEP:
        return
    cases, sums, root = work.cases, state.statistics.sums, math.sqrt(tick.dt)
    for i in range(len(state.h)):
        h = float(work.before[0, i])
        cases[0, i], cases[1, i] = root, root * (h - state.centre)
        cases[2, i], cases[3, i] = root * state.regime[i], (state.h[i] - h) / root
    sufficient.learn(c, state.statistics, work)
    for i in range(len(state.h)):
        was, now = float(work.before[1, i]), float(state.regime[i])
        sums[LEAVES, i] += (1 - was) * now
        sums[LEAVES + 1, i] += was * (1 - now)
        sums[TIMES, i] += (1 - was) * tick.dt
        sums[TIMES + 1, i] += was * tick.dt


_EQUATIONS = driver.Equations(
    dynamics.particles,
    dynamics.move,
    dynamics.observe,
    forecast.publish,
    dynamics.start,
    dynamics.prepare,
    dynamics.look_ahead,
    purposes=LEARNING + PARAMETERS,
)
_regressed = sufficient.learner(replace(_EQUATIONS, look_ahead=_look_ahead, move=_move), _posterior, _regress)


@inline_kernel
def _with_beta_spreads(c: Record, state: Record, work: Record, y: Move, tick: Tick, out: Record) -> None:
    """Particles hold the mean of their beta law, so its own variance is still to add."""
    _regressed(c, state, work, y, tick, out)
    for regime in range(2 * c.switching):
        k, time = LEAVE_CALM + regime, state.statistics.pooled[TIMES + regime, 0]
        out.spreads[k] = math.sqrt(
            out.spreads[k] ** 2 + out.parameters[k] * (1 - out.parameters[k]) / (time + 1)
        )


LIU_WEST = on_returns(liu_west.learner(replace(_EQUATIONS, prepare=_centre_table), prior=_prior))
SUFFICIENT = on_returns(_with_beta_spreads)
