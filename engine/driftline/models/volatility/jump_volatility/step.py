"""One step of a fully adapted particle filter: weigh by the return, resample, then move given the return.

A particle is the variance V that the coming return will have, (n,) float32, and its parameters.
"""

import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import OK, Tick
from driftline.families import returns
from driftline.filters.particle import smc
from driftline.learning import liu_west
from driftline.models.volatility.jump_volatility import forecast, parameters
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
from driftline.numerics.random import fill_normal, fill_uniform, uniform
from driftline.numerics.resampling import gather, gather_rows

SELECT, SIZE, MOVE, JUMP, LEARNING = range(5)  # purposes of random draws
LOWEST_VARIANCE = 0.01  # of θ; the discrete step could otherwise take V below 0
LARGEST_SHOCK = f32(6)


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    feed, cloud, theta = state.feed, work.cloud, work.theta
    value, span = returns.next_return(feed, reading, tick.dt)
    if returns.seeding(feed, not math.isnan(c.given[UNIT]), value, span, out):
        return OK
    unit = math.sqrt(feed.mean_square) if math.isnan(c.given[UNIT]) else c.given[UNIT]
    if not feed.running:
        parameters.draw_prior(c, state.free, unit, tick, LEARNING)
        smc.equalise(state.cloud)
    parameters.unpack(c, state.free, unit, theta)
    if not feed.running:
        for i in range(len(state.variance)):
            state.variance[i] = theta[UNIT, i] * theta[UNIT, i]
    taken = _weigh(state, work, value, span, out)
    _publish(state, work, out)
    if smc.select(state.cloud, cloud, uniform(tick.stream, tick.step, SELECT)):
        gather(state.variance, cloud.ancestors, cloud.spare)
        gather(work.p_jump, cloud.ancestors, cloud.spare)
        gather_rows(state.free, cloud.ancestors, cloud.spare)
        liu_west.jitter(state.free, parameters.SPREAD_FLOORS, work.jitter, tick.stream, tick.step, LEARNING)
        parameters.unpack(c, state.free, unit, theta)
        fill(cloud.weights, 1 / len(cloud.weights))
    if tick.dt > 0:
        _move(state.variance, work, taken, span, tick)
    forecast.publish(state.forecast, state.variance, cloud.weights, cloud.spare, out)
    return returns.finish(feed, value, span)


@kernel
def _weigh(state: Record, work: Record, value: float, span: float, out: Record) -> float:
    """Score the return. Gives it back as it is learned from: limited if wild, NaN if stale."""
    feed, theta, taken = state.feed, work.theta, math.nan
    if not math.isnan(value) and feed.zeros <= returns.STALE_AFTER:
        jump = (abs(theta[JUMP_MEAN, 0]) + theta[JUMP_SD, 0]) * theta[UNIT, 0]
        limit = returns.WILD * (math.sqrt(max32(state.variance) * span) + jump)
        limit += abs(theta[DRIFT, 0]) * theta[UNIT, 0] * span
        returns.note_wild(feed, abs(value), limit)
        taken = clamp(value, -limit, limit)
        _score(state.variance, theta, f32(taken), f32(span), work.cloud.score, work.p_jump)
    else:
        fill(work.cloud.score, 0)
        for i in range(len(work.p_jump)):
            work.p_jump[i] = min(theta[RATE, i] * f32(span), HALF)
    loglik = smc.weigh(state.cloud, work.cloud) - 0.5 * LOG_2PI
    if taken == value:
        out.loglik = loglik
    if feed.running and not math.isnan(value):
        if taken != value:
            out.loglik = forecast.log_density(state.forecast, value, span)
        out.residual = forecast.residual(state.forecast, value, span)
        out.surprise = abs(out.residual)
    return taken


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
def _move(variance: Array, work: Record, taken: float, span: float, tick: Tick) -> None:
    """Draw J, then ε given J and the return, then the next V. An unseen return leaves ε free."""
    theta, noise, p_jump = work.theta, work.noise, work.p_jump
    fill_normal(noise[0], tick.stream, tick.step, SIZE)
    fill_normal(noise[1], tick.stream, tick.step, MOVE)
    fill_uniform(noise[2], tick.stream, tick.step, JUMP)
    seen = f32(not math.isnan(taken))
    _advance(
        variance,
        theta,
        noise,
        p_jump,
        f32(taken) if seen else f32(0),
        seen,
        f32(span),
        f32(min(tick.dt, 1e9)),
    )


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
def _publish(state: Record, work: Record, out: Record) -> None:
    weights, values = work.cloud.weights, work.cloud.spare
    for i in range(len(values)):
        values[i] = np.sqrt(state.variance[i])
    out.volatility, out.volatility_sd = smc.moments(values, weights)
    out.volatility_ratio = returns.ratio_to_usual(state.feed, out.volatility)
    out.p_jump, out.ess = min(smc.moments(work.p_jump, weights)[0], 1.0), state.cloud.ess
    parameters.publish(work.theta, weights, out)
