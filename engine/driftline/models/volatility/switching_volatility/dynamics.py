"""The switching volatility model's equations, for the particle driver.

A particle is its log variance `h` and its `regime`, 0 or 1, both (n,) float32. `theta` (7, n) holds
μ, φ, lift, σ, the chance of leaving each regime, and the tails' shape. A step draws the regime
first, so that a look ahead at the return can favour the particles that switched.
"""

import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import Tick
from driftline.families import particle_volatility as shared
from driftline.families.particle_volatility import Move
from driftline.guards import checks
from driftline.numerics import tails
from driftline.numerics.distributions import LOG_2PI
from driftline.numerics.elementary import HALF, ONE, Float, clamp, exp32, log32, max32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import copy_vector, fill
from driftline.numerics.random import fill_normal, fill_uniform

PARAMETERS = 7
MU, PHI, LIFT, SIGMA, LEAVE_CALM, LEAVE_TURBULENT, SHAPE = range(PARAMETERS)
# Purposes of random draws. MOVE takes two; LEARNING and the numbers after it belong to the learners.
SWITCH, START, START_REGIME, MOVE, _, LEARNING = range(1, 7)

H_LIMIT = f32(60)
TINY = f32(1e-6)


@kernel
def prepare(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    if tick.first:
        state.centre = shared.centre(c, state.feed)


@kernel
def start(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    fill_normal(state.h, tick.stream, tick.step, START)
    fill_uniform(state.regime, tick.stream, tick.step, START_REGIME)
    for i in range(len(state.h)):
        regime = int(state.regime[i] < c.first_turbulent)
        state.regime[i], state.h[i] = regime, state.centre + c.first_h[regime] + c.first_h_sd * state.h[i]


@inline_kernel
def particles(state: Record, work: Record) -> tuple[Array, Array, Array]:
    return state.h, state.regime, work.before


@inline_kernel
def chance_of_turbulence(theta: Array, i: int, regime: Float) -> Float:
    """One step on."""
    return theta[LEAVE_CALM, i] * (ONE - regime) + (ONE - theta[LEAVE_TURBULENT, i]) * regime


@inline_kernel
def expected_h(theta: Array, i: int, h: Float, regime: Float, decay: Float) -> Float:
    level = theta[MU, i] + theta[LIFT, i] * regime
    return level + decay * (h - level)


@kernel
def _switch(c: Record, state: Record, work: Record, theta: Array, tick: Tick) -> None:
    """Keep h and the regime in work.before, and draw the regime tick.dt steps on."""
    regime, chance = state.regime, work.mean
    copy_vector(state.h, work.before[0])
    copy_vector(regime, work.before[1])
    if not c.switching:
        fill(regime, 0.0)
        return
    for i in range(len(regime)):
        chance[i] = chance_of_turbulence(theta, i, regime[i])
    if tick.dt != 1:
        for i in range(len(regime)):
            # The chain nears its long-run share by a factor of 1 − rate a step.
            rate = theta[LEAVE_CALM, i] + theta[LEAVE_TURBULENT, i]
            covered = ONE - exp32(f32(min(tick.dt, 1e9)) * log32(max(ONE - rate, TINY)))
            chance[i] = regime[i] + (theta[LEAVE_CALM, i] / rate - regime[i]) * covered
    fill_uniform(work.noise, tick.stream, tick.step, SWITCH)
    for i in range(len(regime)):
        regime[i] = ONE if work.noise[i] < chance[i] else f32(0)


@kernel
def predict(state: Record, work: Record, theta: Array, dt: float) -> None:
    """work.mean and work.variance ← those of h after dt steps, all spent in the regime just drawn."""
    if dt == 1:
        for i in range(len(state.h)):
            work.mean[i] = expected_h(theta, i, state.h[i], state.regime[i], theta[PHI, i])
            work.variance[i] = theta[SIGMA, i] * theta[SIGMA, i]
        return
    for i in range(len(state.h)):
        phi = max(theta[PHI, i], TINY)
        exponent = f32(min(dt, 1e9)) * log32(phi)
        decay = exp32(exponent)
        lost = ONE - decay * decay if exponent < f32(-1e-3) else f32(-2) * exponent
        work.mean[i] = expected_h(theta, i, state.h[i], state.regime[i], decay)
        work.variance[i] = theta[SIGMA, i] * theta[SIGMA, i] * lost / (ONE - phi * phi)


@kernel
def _log_density(family: int, shapes: Array, h: Array, size: float, score: Array) -> None:
    """score ← the log density of a return of this size, for each h; all (n,)."""
    log_size = f32(math.log(max(size, 1e-300)))
    if family == tails.NORMAL:
        for i in range(len(h)):
            score[i] = -HALF * (f32(LOG_2PI) + h[i] + exp32(f32(2) * log_size - h[i]))
    else:
        for i in range(len(h)):
            score[i] = (
                tails.look_up(tails.LOG_DENSITY, family, shapes[i], log_size - HALF * h[i]) - HALF * h[i]
            )


@kernel
def switch(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    """Draw the regime. work.size ← the return's size per √step: less for an outlier, NaN if it is no use."""
    _switch(c, state, work, theta, tick)
    (value, span), feed, work.size = y, state.feed, math.nan
    if shared.teaches(c, feed, value):
        size, highest = abs(value) / math.sqrt(span), math.exp(0.5 * max32(state.h))
        feed.wild = checks.extend(feed.wild, checks.is_outlier(c, size, highest))
        work.size = checks.winsorise(c, size, highest)


@kernel
def guess(c: Record, state: Record, work: Record, theta: Array, dt: float) -> bool:
    """The auxiliary filter's guess: the square root of the density at the expected h, with a floor.

    At full strength it starves the filter on large returns.
    """
    if not c.auxiliary or math.isnan(work.size):
        return False
    score = work.cloud.score
    predict(state, work, theta, dt)
    _log_density(c.family, theta[SHAPE], work.mean, work.size, score)
    for i in range(len(score)):
        score[i] = HALF * max(score[i], -HALF * work.mean[i] - f32(9))
    return True


@inline_kernel
def look_ahead(
    c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record
) -> bool:
    switch(c, state, work, theta, y, tick, out)
    return guess(c, state, work, theta, tick.dt)


@kernel
def move(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    predict(state, work, theta, tick.dt)
    fill_normal(work.noise, tick.stream, tick.step, MOVE)
    for i in range(len(state.h)):
        state.h[i] = clamp(work.mean[i] + np.sqrt(work.variance[i]) * work.noise[i], -H_LIMIT, H_LIMIT)


@kernel
def observe(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> float:
    """Score a return of work.size. If that is not the actual size, `loglik` is still of the actual one."""
    score, actual, constant = work.cloud.score, abs(y[0]) / math.sqrt(y[1]), -0.5 * math.log(y[1])
    if actual != work.size and not math.isnan(actual):
        _log_density(c.family, theta[SHAPE], state.h, actual, score)
        loglik = -math.inf
        for i in range(len(score)):
            loglik = np.logaddexp(loglik, float(state.cloud.log_weights[i]) + float(score[i]))
        out.loglik = loglik + constant
    if math.isnan(work.size):
        fill(score, 0.0)
    else:
        _log_density(c.family, theta[SHAPE], state.h, work.size, score)
    return constant if actual == work.size else math.nan
