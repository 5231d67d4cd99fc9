"""One step of the switching volatility filter, for each way of treating its parameters."""

import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import OK, Tick
from driftline.families import returns
from driftline.filters.particle import smc
from driftline.learning import liu_west, particle_learning, storvik, sufficient
from driftline.models.volatility.switching_volatility import dynamics, forecast
from driftline.models.volatility.switching_volatility.dynamics import (
    LEARNING,
    LEAVE_CALM,
    LEAVE_TURBULENT,
    LIFT,
    MOVE,
    MU,
    PARAMETERS,
    PHI,
    SHAPE,
    SIGMA,
)
from driftline.numerics import tails
from driftline.numerics.distributions import deviate_with_tail
from driftline.numerics.elementary import HALF, ONE, Float, clamp, exp32, log32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import fill
from driftline.numerics.random import fill_normal
from driftline.numerics.resampling import gather_rows

# After the regression's sums: how often each regime was left, and the time spent in each.
LEAVES, TIMES, ROWS = storvik.ROWS, storvik.ROWS + 2, storvik.ROWS + 4
SLOW = np.isin(np.arange(PARAMETERS), (PHI, SIGMA))
REDRAW = LEARNING + 32
# Liu-West works on μ, logit φ, log lift, log σ, the logits of leaving, and the shape.
SPREAD_FLOORS = np.array([0.15, 0.2, 0.08, 0.1, 0.3, 0.3, 0.2])
SHAPE_PRIOR_SPREAD = 1.0
FARTHEST_LEVEL = f32(20)


@kernel
def step_carried(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """Parameters ride in the particles: jittered, or fixed."""
    value, span = returns.next_return(state.feed, reading, tick.dt)
    if returns.seeding(state.feed, not math.isnan(c.mu), value, span, out):
        return OK
    theta = state.theta
    if not state.feed.running:
        dynamics.start(c, state, tick)
    if c.fixed:
        for k in range(PARAMETERS):
            fill(theta[k], c.given[k])
        fill(theta[MU], state.centre if math.isnan(c.mu) else c.mu)
        fill(theta[LEAVE_CALM], c.given[LEAVE_CALM] * c.switching)
    elif not state.feed.running:
        _draw_prior(c, state, work, tick)
    size = dynamics.usable_size(c, state, value, span)
    dynamics.switch(c, state, work, theta, tick)
    ahead = c.auxiliary and not math.isnan(size)
    if ahead:
        dynamics.predict(state, work, theta, tick.dt)
        dynamics.glance(c, work, theta, size)
    if dynamics.resample(state, work, theta, ahead, tick) and not c.fixed:
        _unconstrain(c, theta)
        liu_west.jitter(theta, SPREAD_FLOORS, work.jitter, tick.stream, tick.step, LEARNING + PARAMETERS)
        _constrain(c, theta)
    dynamics.predict(state, work, theta, tick.dt)
    dynamics.move(state, work, tick)
    return _finish(c, state, work, theta, size, value, span, out)


@kernel
def step_sufficient(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """Parameters come from sufficient statistics: Storvik's filter, particle learning or EM."""
    value, span = returns.next_return(state.feed, reading, tick.dt)
    if returns.seeding(state.feed, not math.isnan(c.mu), value, span, out):
        return OK
    theta, statistics = work.theta, state.statistics
    if not state.feed.running:
        dynamics.start(c, state, tick)
        sufficient.begin(c, statistics)
    _draw_posterior(c, state, work, tick)
    size = dynamics.usable_size(c, state, value, span)
    dynamics.switch(c, state, work, theta, tick)
    dynamics.predict(state, work, theta, tick.dt)
    seen, target = not math.isnan(size), particle_learning.target_of(size, work.mean[0])
    if seen and c.adapted:
        particle_learning.look_ahead(work.mean, work.variance, target, work.cloud.score)
    elif seen and c.auxiliary:
        dynamics.glance(c, work, theta, size)
    if dynamics.resample(state, work, theta, seen and (c.adapted or c.auxiliary), tick):
        gather_rows(statistics.sums, work.cloud.ancestors, work.spare)
        dynamics.predict(state, work, theta, tick.dt)
    if seen and c.adapted:
        weights = state.cloud.log_weights
        particle_learning.propose(
            work.mean, work.variance, target, state.h, weights, work.proposal, tick.stream, tick.step, MOVE
        )
    else:
        dynamics.move(state, work, tick)
    if seen and 0 < tick.dt <= sufficient.LONGEST_STEP:
        sufficient.fade(c, statistics)
        _add_case(state, work.before, tick.dt)
    status = _finish(c, state, work, theta, size, value, span, out)
    sufficient.report(c, statistics, work.cloud.weights, out.parameters, out.spreads)
    for regime in range(2 * c.switching):
        # Particles hold the mean of their beta law, so its own variance is still to add.
        stay, time = out.parameters[LEAVE_CALM + regime], statistics.pooled[TIMES + regime, 0]
        spread = out.spreads[LEAVE_CALM + regime]
        out.spreads[LEAVE_CALM + regime] = math.sqrt(spread**2 + stay * (1 - stay) / (time + 1))
    return status


@inline_kernel
def _finish(
    c: Record, state: Record, work: Record, theta: Array, size: float, value: float, span: float, out: Record
) -> int:
    """Weigh the moved particles, and publish."""
    actual, weights = abs(value) / math.sqrt(span), work.cloud.weights
    if state.feed.running and not math.isnan(value):
        rarity = forecast.two_tails(c.family, state.forecast, math.log(max(actual, 1e-300)))
        out.surprise = deviate_with_tail(math.log(min(rarity, 1.0)))
        out.residual = math.copysign(out.surprise, value)
    out.loglik = dynamics.observe(c, state, work, theta, size, actual) - 0.5 * math.log(span)
    for i in range(len(weights)):
        work.noise[i] = exp32(HALF * state.h[i])
    out.volatility, out.volatility_sd = smc.moments(work.noise, weights)
    out.volatility_ratio = returns.ratio_to_usual(state.feed, out.volatility)
    out.p_turbulent, out.ess = min(smc.moments(state.regime, weights)[0], 1.0), state.cloud.ess
    forecast.publish(c, state, work, theta, out)
    _publish_parameters(c, work, theta, out)
    return returns.finish(state.feed, value, span)


@kernel
def _publish_parameters(c: Record, work: Record, theta: Array, out: Record) -> None:
    for i in range(theta.shape[1]):
        work.noise[i] = tails.index_of(c.family, theta[SHAPE, i])
    for k in range(PARAMETERS):
        mean, spread = smc.moments(work.noise[:] if k == SHAPE else theta[k], work.cloud.weights)
        of_regimes = k in (LIFT, LEAVE_CALM, LEAVE_TURBULENT)
        if (of_regimes and not c.switching) or (k == SHAPE and c.family == tails.NORMAL):
            continue
        if k in (MU, LIFT):
            mean = math.exp(mean / 2)
            spread *= mean / 2
        out.parameters[k] = 1 - mean if k in (LEAVE_CALM, LEAVE_TURBULENT) else mean
        out.spreads[k] = 0.0 if c.fixed else spread


@kernel
def _from_regression(c: Record, centre: float, theta: Array) -> None:
    """Turn the first four rows from the regression's (β₀, φ − 1, β₂, σ) into (μ, φ, lift, σ)."""
    for i in range(theta.shape[1]):
        pull = clamp(-theta[PHI, i], f32(0.001), f32(0.999 - c.lowest_persistence))
        theta[MU, i] = f32(centre) + clamp(theta[MU, i] / pull, -FARTHEST_LEVEL, FARTHEST_LEVEL)
        theta[LIFT, i] = clamp(theta[LIFT, i] / pull, f32(0.01), f32(10))
        theta[PHI, i], theta[SIGMA, i] = ONE - pull, clamp(theta[SIGMA, i], f32(1e-3), f32(4))


@kernel
def _draw_posterior(c: Record, state: Record, work: Record, tick: Tick) -> None:
    """Each particle switches with its mean chance, which is the same as with a drawn one."""
    theta, statistics, sums = work.theta, state.statistics, state.statistics.sums
    sufficient.draw(c, statistics, theta, tick.stream, tick.step, LEARNING)
    if sufficient.uses_estimate(c, statistics):
        for k in range(2):
            fill(
                theta[LEAVE_CALM + k],
                min(statistics.pooled[LEAVES + k, 0] / statistics.pooled[TIMES + k, 0], 0.99),
            )
    else:
        storvik.redraw_outside(
            sums, statistics.dof, theta, c.bounds, work.noise[:4], tick.stream, tick.step, REDRAW
        )
        for k in range(2):
            for i in range(theta.shape[1]):
                theta[LEAVE_CALM + k, i] = min(f32(sums[LEAVES + k, i]) / f32(sums[TIMES + k, i]), f32(0.99))
    if not c.switching:
        fill(theta[LEAVE_CALM], 0.0)
    fill(theta[SHAPE], c.given[SHAPE])
    _from_regression(c, state.centre, theta)


@kernel
def _add_case(state: Record, before: Array, dt: float) -> None:
    """(h' − h)/√dt = √dt·β·(1, h − centre, s') + noise; before (2, n) is h and s."""
    sums, root = state.statistics.sums, math.sqrt(dt)
    for i in range(len(state.h)):
        h = float(before[0, i])
        storvik.observe(
            sums, i, root, root * (h - state.centre), root * state.regime[i], (state.h[i] - h) / root
        )
    for i in range(len(state.h)):
        was, now = float(before[1, i]), float(state.regime[i])
        sums[LEAVES, i] += (1 - was) * now
        sums[LEAVES + 1, i] += was * (1 - now)
        sums[TIMES, i] += (1 - was) * dt
        sums[TIMES + 1, i] += was * dt


@kernel
def _draw_prior(c: Record, state: Record, work: Record, tick: Tick) -> None:
    """The chances of leaving are logit-normal here, with the centre and spread of their beta laws."""
    theta = state.theta
    fill(theta[PHI], math.nan)
    storvik.redraw_outside(
        c.prior_column, c.prior_dof, theta, c.bounds, work.noise[:4], tick.stream, tick.step, REDRAW
    )
    _from_regression(c, state.centre, theta)
    _unconstrain(c, theta)
    for k in range(LEAVE_CALM, PARAMETERS):
        centre, spread = c.given[SHAPE], SHAPE_PRIOR_SPREAD
        if k != SHAPE:
            centre, spread = c.leave_logits[0, k - LEAVE_CALM], c.leave_logits[1, k - LEAVE_CALM]
        fill_normal(theta[k], tick.stream, tick.step, LEARNING + k)
        for i in range(theta.shape[1]):
            theta[k, i] = centre + spread * theta[k, i]
    _constrain(c, theta)


@inline_kernel
def _logit(p: Float) -> Float:
    return log32(max(p, f32(1e-9)) / (ONE - p))


@inline_kernel
def _expit(x: Float, low: float, high: float) -> Float:
    return ONE / (ONE + exp32(-clamp(x, f32(low), f32(high))))


@kernel
def _unconstrain(c: Record, theta: Array) -> None:
    low = f32(c.lowest_persistence)
    for i in range(theta.shape[1]):
        theta[PHI, i] = _logit((theta[PHI, i] - low) / (ONE - low))
    for k in range(2):
        for i in range(theta.shape[1]):
            theta[LIFT + k, i] = log32(theta[LIFT + k, i])
            theta[LEAVE_CALM + k, i] = _logit(theta[LEAVE_CALM + k, i])


@kernel
def _constrain(c: Record, theta: Array) -> None:
    low = f32(c.lowest_persistence)
    for i in range(theta.shape[1]):
        theta[PHI, i] = low + (ONE - low) * _expit(theta[PHI, i], -5, 7)
        theta[SHAPE, i] = clamp(theta[SHAPE, i], tails.LOWEST_SHAPE, tails.HIGHEST_SHAPE)
    for k in range(2):
        for i in range(theta.shape[1]):
            theta[LIFT + k, i] = exp32(clamp(theta[LIFT + k, i], f32(-5), f32(2.3 - k)))
            theta[LEAVE_CALM + k, i] = _expit(theta[LEAVE_CALM + k, i], -12, 4)
    if not c.switching:
        fill(theta[LEAVE_CALM], 0.0)
