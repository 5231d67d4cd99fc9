"""One step of the volatility filter, for each way of treating its parameters."""

import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import OK, Tick
from driftline.families import returns
from driftline.filters.particle import smc
from driftline.learning import liu_west, particle_learning, storvik, sufficient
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
    Theta,
)
from driftline.numerics.elementary import ONE, atanh32, clamp, exp32, log32, max32, tanh32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel, summing_kernel
from driftline.numerics.matrices import copy_vector
from driftline.numerics.random import fill_normal
from driftline.numerics.resampling import gather_rows

# Liu-West works on μ, logit φ, log σ, atanh ρ, drift in units of the usual volatility, and skew.
PRIOR_SPREADS = np.array([1.0, 0.8, 0.5, 0.5, 0.05, 0.12])
SPREAD_FLOORS = np.array([0.15, 0.35, 0.14, 0.12, 0.018, 0.045])
MU_MEMORY, WIDEST_MU_FLOOR = 500, 2.0
LARGEST_SKEW = f32(0.6)
STORVIK_PRIOR_DOF = 10.0
SLOW = np.isin(np.arange(PARAMETERS), (PHI, SIGMA, RHO))
PROPOSAL = LEARNING + PARAMETERS


def spread_floors(leverage: bool) -> Array:
    return SPREAD_FLOORS * [1, 1, 1, leverage, 1, 1]


def storvik_prior(phi: float, sigma: float, rho: float) -> Array:
    """For the regression of h' − h on (1, h − centre, shock), whose slopes are φ − 1 and σρ."""
    mean, sd = np.array([0, phi - 1, sigma * rho]), np.array([1 - phi + 0.01, 1 - phi + 0.005, sigma / 2])
    return storvik.prior_sums(mean, sd, sigma * math.sqrt(1 - rho**2), STORVIK_PRIOR_DOF)


@kernel
def step_fixed(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    value, span = returns.next_return(state.feed, reading, tick.dt)
    if returns.seeding(state.feed, not math.isnan(c.mu), value, span, out):
        return OK
    theta = (f32(_centre(c, state)), f32(c.phi), f32(c.sigma), f32(c.rho), f32(c.drift), f32(c.skew))
    if not state.feed.running:
        dynamics.start(state, _centre(c, state), _stationary_sd(c), tick)
    dynamics.resample(c, state, work, theta, value, span, tick)
    dynamics.move(state, work, theta, tick)
    return _finish(c, state, work, theta, value, span, tick, out)


@kernel
def step_liu_west(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    value, span = returns.next_return(state.feed, reading, tick.dt)
    if returns.seeding(state.feed, not math.isnan(c.mu), value, span, out):
        return OK
    theta = state.theta
    if not state.feed.running:
        dynamics.start(state, _centre(c, state), _stationary_sd(c), tick)
        _draw_prior(c, theta, math.exp(_centre(c, state) / 2), tick)
    elif dynamics.resample(c, state, work, theta, value, span, tick):
        gather_rows(theta, work.cloud.ancestors, work.cloud.spare)
        unit = math.exp(state.feed.usual)
        _unconstrain(theta, unit)
        _set_floors(c, theta, work.floors)
        liu_west.jitter(theta, work.floors, work.jitter, tick.stream, tick.step, LEARNING)
        _constrain(theta, unit, c.leverage)
    dynamics.move(state, work, theta, tick)
    status = _finish(c, state, work, theta, value, span, tick, out)
    _publish_parameters(theta, work, out)
    return status


@kernel
def step_sufficient(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """Storvik's filter, particle learning or EM."""
    value, span = returns.next_return(state.feed, reading, tick.dt)
    if returns.seeding(state.feed, not math.isnan(c.mu), value, span, out):
        return OK
    theta, statistics = work.theta, state.statistics
    if not state.feed.running:
        state.centre = _centre(c, state)
        dynamics.start(state, state.centre, _stationary_sd(c), tick)
        sufficient.begin(c, statistics)
    _draw_posterior(c, state, theta, tick)
    informs = not math.isnan(value) and state.feed.zeros <= returns.STALE_AFTER and tick.dt > 0
    adapted, target = c.adapted and informs, 0.0
    if adapted:
        dynamics.predict(state, work, theta, tick.dt)
        size = min(
            abs(value - c.drift * span) / math.sqrt(span), returns.WILD * math.exp(0.5 * max32(state.h))
        )
        target = particle_learning.target_of(size, work.mean[0])
        particle_learning.look_ahead(work.mean, work.variance, target, work.cloud.score)
        resampled = dynamics.select(c, state, work, adapted, tick)
    else:
        resampled = dynamics.resample(c, state, work, theta, value, span, tick)
    if resampled:
        gather_rows(theta, work.cloud.ancestors, work.cloud.spare)
        gather_rows(statistics.sums, work.cloud.ancestors, work.spare)
    copy_vector(state.h, work.before[0])
    copy_vector(state.shock, work.before[1])
    if adapted:
        dynamics.predict(state, work, theta, tick.dt)
        weights = state.cloud.log_weights
        particle_learning.propose(
            work.mean,
            work.variance,
            target,
            state.h,
            weights,
            work.proposal,
            tick.stream,
            tick.step,
            PROPOSAL,
        )
    else:
        dynamics.move(state, work, theta, tick)
    status = _finish(c, state, work, theta, value, span, tick, out)
    if informs and tick.dt <= sufficient.LONGEST_STEP:
        sufficient.fade(c, statistics)
        _regress(c, state, work.before, math.sqrt(tick.dt))
    _publish_parameters(theta, work, out)
    sufficient.report(c, statistics, work.cloud.weights, out.parameters, out.spreads)
    return status


@inline_kernel
def _centre(c: Record, state: Record) -> float:
    return math.log(state.feed.mean_square) if math.isnan(c.mu) else float(c.mu)


@inline_kernel
def _stationary_sd(c: Record) -> float:
    return float(c.sigma / math.sqrt(1 - c.phi**2))


@inline_kernel
def _finish(
    c: Record, state: Record, work: Record, theta: Theta, value: float, span: float, tick: Tick, out: Record
) -> int:
    """Weigh the moved particles, and publish."""
    if state.feed.running and not math.isnan(value):
        out.residual = dynamics.residual(state, value, span)
        out.surprise = abs(out.residual)
    out.loglik = dynamics.observe(state, work, theta, value, span, tick)
    dynamics.publish(c, state, work, theta, out)
    return returns.finish(state.feed, value, span)


@kernel
def _publish_parameters(theta: Array, work: Record, out: Record) -> None:
    for k in range(PARAMETERS):
        out.parameters[k], out.spreads[k] = smc.moments(theta[k], work.cloud.weights)
    out.parameters[MU] = math.exp(out.parameters[MU] / 2)
    out.spreads[MU] *= out.parameters[MU] / 2


@kernel
def _draw_prior(c: Record, theta: Array, unit: float, tick: Tick) -> None:
    centres = (
        2 * math.log(unit),
        math.log(c.phi / (1 - c.phi)),
        math.log(c.sigma),
        math.atanh(c.rho),
        c.drift / unit,
        c.skew,
    )
    for k in range(PARAMETERS):
        fill_normal(theta[k], tick.stream, tick.step, LEARNING + k)
        for i in range(theta.shape[1]):
            theta[k, i] = centres[k] + PRIOR_SPREADS[k] * theta[k, i]
    _constrain(theta, unit, c.leverage)


@summing_kernel
def _set_floors(c: Record, theta: Array, floors: Array) -> None:
    """floors ← c.floors, but for two parameters whose precision depends on how far h wanders.

    μ's is the error of a mean of h: were it fixed, a wrong μ would drive φ towards 1, where the data
    no longer correct μ. The drift is seen best in the calmest spells.
    """
    logit_phi, log_sigma = f32(0), f32(0)
    for i in range(theta.shape[1]):
        logit_phi += theta[PHI, i]
        log_sigma += theta[SIGMA, i]
    phi, sigma = 1 / (1 + math.exp(-logit_phi / theta.shape[1])), math.exp(log_sigma / theta.shape[1])
    copy_vector(c.floors, floors)
    floors[MU] = clamp(sigma / (1 - phi) / math.sqrt(MU_MEMORY), c.floors[MU], WIDEST_MU_FLOOR)
    floors[DRIFT] *= math.exp(-min(sigma**2 / (1 - phi**2), 8) / 4)


@kernel
def _unconstrain(theta: Array, unit: float) -> None:
    for i in range(theta.shape[1]):
        theta[PHI, i] = log32(theta[PHI, i] / (ONE - theta[PHI, i]))
        theta[SIGMA, i] = log32(theta[SIGMA, i])
        theta[RHO, i] = atanh32(theta[RHO, i])
        theta[DRIFT, i] /= f32(unit)


@kernel
def _constrain(theta: Array, unit: float, leverage: bool) -> None:
    for i in range(theta.shape[1]):
        theta[PHI, i] = ONE / (ONE + exp32(-clamp(theta[PHI, i], f32(-5), f32(7))))
        theta[SIGMA, i] = exp32(clamp(theta[SIGMA, i], f32(-5), ONE))
        theta[RHO, i] = tanh32(clamp(theta[RHO, i], f32(-2), f32(2))) * f32(leverage)
        theta[DRIFT, i] *= f32(unit)
        theta[SKEW, i] = clamp(theta[SKEW, i], -LARGEST_SKEW, LARGEST_SKEW)


@kernel
def _draw_posterior(c: Record, state: Record, theta: Array, tick: Tick) -> None:
    """Draw the regression's (intercept, φ − 1, σρ, σ√(1 − ρ²)) and solve for the model's parameters."""
    sufficient.draw(c, state.statistics, theta, tick.stream, tick.step, LEARNING)
    for i in range(theta.shape[1]):
        intercept, pull = theta[0, i], clamp(-theta[1, i], f32(0.001), f32(0.99))
        tied, free = theta[2, i] * f32(c.leverage), max(theta[3, i], f32(1e-3))
        sigma = np.sqrt(tied * tied + free * free)
        theta[MU, i] = f32(state.centre) + clamp(intercept / pull, f32(-10), f32(10))
        theta[PHI, i], theta[SIGMA, i], theta[RHO, i] = (
            ONE - pull,
            sigma,
            clamp(tied / sigma, -f32(0.99), f32(0.99)),
        )
        theta[DRIFT, i], theta[SKEW, i] = c.drift, c.skew


@kernel
def _regress(c: Record, state: Record, before: Array, root_dt: float) -> None:
    """(h' − h)/√dt = β₀·√dt + β₁·√dt·(h − centre) + β₂·shock + noise; before (2, n) is h and shock."""
    sums = state.statistics.sums
    for i in range(len(state.h)):
        h, shock = float(before[0, i]), float(before[1, i]) * c.leverage
        storvik.observe(sums, i, root_dt, root_dt * (h - state.centre), shock, (state.h[i] - h) / root_dt)
