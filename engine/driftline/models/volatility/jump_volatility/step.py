"""Equations for a fully adapted particle filter: weigh by the return, resample, then move given it.

A particle is the variance V that the coming return will have, (n,) float32, and its parameters.
"""

import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import Tick
from driftline.families import particle_volatility as shared
from driftline.families.particle_volatility import Move
from driftline.filters.particle import driver, smc
from driftline.guards import checks
from driftline.learning import liu_west
from driftline.models.volatility.jump_volatility import forecast
from driftline.models.volatility.jump_volatility.parameters import (
    DRIFT,
    JUMP_MEAN,
    JUMP_SD,
    LIFT,
    PHI,
    RATE,
    RHO,
    SIGMA,
    UNIT,
)
from driftline.numerics.distributions import LOG_2PI
from driftline.numerics.elementary import HALF, ONE, Float, clamp, exp32, log32, max32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import fill
from driftline.numerics.random import fill_normal, fill_uniform

SIZE, MOVE, JUMP, LEARNING = range(1, 5)  # purposes of random draws
LOWEST_VARIANCE = 0.01  # of θ; the discrete step could otherwise take V below 0
LARGEST_SHOCK = f32(6)


@inline_kernel
def _rescale(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    unit = work.table[UNIT]
    unit.value = math.sqrt(state.feed.mean_square) if math.isnan(unit.value) else unit.value
    work.table[DRIFT].value /= unit.value


@kernel
def _start(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    for i in range(len(state.variance)):
        state.variance[i] = theta[UNIT, i] * theta[UNIT, i]


@inline_kernel
def _particles(state: Record, work: Record) -> tuple[Array, Array]:
    return state.variance, work.p_jump


@kernel
def _observe(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> float:
    """Score the return. work.taken ← what is learned from: less for an outlier, NaN for a stuck feed."""
    (value, span), feed, work.taken = y, state.feed, math.nan
    if shared.teaches(c, feed, value):
        jump = (abs(theta[JUMP_MEAN, 0]) + theta[JUMP_SD, 0]) * theta[UNIT, 0]
        limit = c.outlier_limit * (math.sqrt(max32(state.variance) * span) + jump)
        limit += abs(theta[DRIFT, 0]) * theta[UNIT, 0] * span
        feed.wild = checks.extend(feed.wild, abs(value) > limit)
        work.taken = clamp(value, -limit, limit)
        _score(state.variance, theta, f32(work.taken), f32(span), work.cloud.score, work.p_jump)
    else:
        fill(work.cloud.score, 0)
        for i in range(len(work.p_jump)):
            work.p_jump[i] = min(theta[RATE, i] * f32(span), HALF)
    if not (tick.first or math.isnan(value)):
        if work.taken != value:
            out.loglik = forecast.log_density(state.forecast, value, span)
        out.residual = forecast.residual(state.forecast, value, span)
    return -0.5 * LOG_2PI if work.taken == value else math.nan


@inline_kernel
def _in_units(variance: Array, theta: Array, i: int, value: Float, span: Float) -> tuple[Float, Float]:
    """V/θ, and the return less its drift over √θ."""
    per_unit = ONE / theta[UNIT, i]
    return variance[i] * per_unit * per_unit, clamp(
        value * per_unit - theta[DRIFT, i] * span, f32(-1e9), f32(1e9)
    )


@kernel
def _score(variance: Array, theta: Array, value: Float, span: Float, score: Array, p_jump: Array) -> None:
    """score ← log((1 − λ)·N(y; 0, V) + λ·N(y; m√θ, V + s²θ)) + ½·log 2π, and p_jump the second's share."""
    for i in range(len(variance)):
        v, error = _in_units(variance, theta, i, value, span)
        calm, rate = v * span, min(theta[RATE, i] * span, HALF)
        rough, rest = calm + theta[JUMP_SD, i] * theta[JUMP_SD, i], error - theta[JUMP_MEAN, i]
        without = log32((ONE - rate) / np.sqrt(calm)) - HALF * error * error / calm
        with_jump = log32(max(rate / np.sqrt(rough), f32(1e-35))) - HALF * rest * rest / rough
        lesser = exp32(max(-abs(without - with_jump), f32(-40)))
        score[i] = max(without, with_jump) + log32((ONE + lesser) / theta[UNIT, i])
        p_jump[i] = (ONE if with_jump > without else lesser) / (ONE + lesser)


@kernel
def _move(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    """Draw J, then ε given J and the return, then the next V. An unseen return leaves ε free."""
    if tick.dt > 0:
        noise, seen = work.noise, not math.isnan(work.taken)
        fill_normal(noise[0], tick.stream, tick.step, SIZE)
        fill_normal(noise[1], tick.stream, tick.step, MOVE)
        fill_uniform(noise[2], tick.stream, tick.step, JUMP)
        value, dt = f32(work.taken if seen else 0), f32(min(tick.dt, 1e9))
        _advance(state.variance, theta, noise, work.p_jump, value, f32(seen), f32(y[1]), dt)
    forecast.publish(state.forecast, state.variance, work.cloud.weights, work.cloud.spare, out)


@kernel
def _advance(
    variance: Array,
    theta: Array,
    noise: Array,
    p_jump: Array,
    value: Float,
    seen: Float,
    span: Float,
    dt: Float,
) -> None:
    for i in range(len(variance)):
        v, error = _in_units(variance, theta, i, value, span)
        jumped = ONE if noise[2, i] < p_jump[i] else f32(0)
        total = v * span + jumped * theta[JUMP_SD, i] * theta[JUMP_SD, i]
        share = seen * v * span / total
        shock = np.sqrt(share / total) * (error - jumped * theta[JUMP_MEAN, i])
        shock = clamp(shock + np.sqrt(max(ONE - share, f32(0))) * noise[0, i], -LARGEST_SHOCK, LARGEST_SHOCK)
        phi, rho = theta[PHI, i], theta[RHO, i]
        decay = exp32(dt * log32(phi))
        reach = theta[SIGMA, i] * np.sqrt(v * max(ONE - decay * decay, f32(0)) / (ONE - phi * phi))
        moved = ONE + decay * (v - ONE) + reach * (rho * shock + np.sqrt(ONE - rho * rho) * noise[1, i])
        # Given a jump, the draw that chose it is uniform below p_jump, so it also serves for ζ.
        lift = -jumped * theta[LIFT, i] * log32(noise[2, i] / p_jump[i] if jumped else ONE)
        variance[i] = min(max(moved, f32(LOWEST_VARIANCE)) + lift, f32(1e8)) * theta[UNIT, i] * theta[UNIT, i]


@kernel
def _publish(c: Record, state: Record, work: Record, theta: Array, y: Move, tick: Tick, out: Record) -> None:
    weights, values = work.cloud.weights, work.cloud.spare
    for i in range(len(values)):
        values[i] = np.sqrt(state.variance[i])
    shared.publish(state, values, weights, out)
    out.p_jump = min(smc.moments(work.p_jump, weights)[0], 1.0)
    out.parameters[DRIFT] *= out.parameters[UNIT]
    out.spreads[DRIFT] *= out.parameters[UNIT]


_EQUATIONS = driver.Equations(
    _particles, _move, _observe, _publish, _start, _rescale, moves_last=True, purposes=LEARNING
)
step = shared.on_returns(liu_west.learner(_EQUATIONS, keeps_free=True))
