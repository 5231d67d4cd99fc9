"""The step of the Fong-Vasicek model. Variances are in units of v̄."""

import math
from typing import Any

import numpy as np

from driftline.declare import OK, Tick
from driftline.families import hidden_scale, returns
from driftline.filters.discrete import belief, fixed_grid
from driftline.filters.gaussian.kalman import univariate_gain
from driftline.guards.checks import is_outlier
from driftline.numerics.distributions import normal_logpdf
from driftline.numerics.jit import Record, inline_kernel, kernel
from driftline.numerics.matrices import copy_vector

# Of log ε². Théoret et al. leave the mean out, which more than halves V.
LOG_SQUARE_MEAN, LOG_SQUARE_VARIANCE = -np.euler_gamma - math.log(2), math.pi**2 / 2
LEAST_VARIANCE = 1e-3  # of v̄, in the extended filter
DUST = 1e-9  # a change this small beside the rate is a computer's rounding, not a tick
LARGEST_RATE = 1e15
TOO_LARGE = 1

Numbers = Any  # one, or an array


@kernel
def rate_move(reversion: float, span: float) -> tuple[float, float]:
    """The exact Ornstein-Uhlenbeck transition: the share left of r − μ, and the variance added over V."""
    decay = math.exp(-reversion * span)
    return decay, -math.expm1(-2 * reversion * span) / (2 * reversion) if reversion else span


@kernel
def _variance_move(spread: float, variance: Numbers, decay: Numbers) -> tuple[Numbers, Numbers]:
    """The exact mean and variance of the next V/v̄."""
    return 1 + decay * (variance - 1), spread * (1 - decay) * (2 * decay * variance + 1 - decay)


@inline_kernel
def root_move(spread: float, root: Numbers, decay: Numbers, spacing: float) -> tuple[Numbers, Numbers]:
    """On the lattice, the centre and variance of the normal whose square has those moments."""
    mean, variance = _variance_move(spread, root * root, decay)
    square = np.sqrt(np.abs(mean * mean - variance / 2))
    return np.sqrt(square) / spacing - 0.5, (mean - square) / spacing**2


@kernel
def _predict(c: Record, state: Record, work: Record, decay: float) -> None:
    if c.extended:
        state.mean, added = _variance_move(c.long_run_spread, state.mean, decay)
        state.cov = decay * decay * state.cov + added
        return
    for i in range(fixed_grid.NODES):
        work.centres[i], work.variances[i] = root_move(c.long_run_spread, c.roots[i], decay, c.spacing)
    fixed_grid.predict(state.masses, work, state.masses)


@kernel
def _update_extended(
    c: Record, state: Record, error: float, unit: float, rounding: float, out: Record
) -> bool:
    """The extended Kalman update for log(error²) = log(V + rounding) + log ε². True for an outlier."""
    variance = state.mean + rounding
    out.residual = error / (unit * math.sqrt(variance))
    out.surprise, out.loglik = abs(out.residual), normal_logpdf(error, variance * unit * unit)
    square = min(max(out.surprise**2, rounding / variance / 2, 1e-6), c.outlier_limit**2)
    gain, state.cov, _ = univariate_gain(state.cov, LOG_SQUARE_VARIANCE, 1 / variance)
    state.mean = max(state.mean + gain * (math.log(square) - LOG_SQUARE_MEAN), LEAST_VARIANCE)
    return is_outlier(c, out.surprise)


@kernel
def _next_change(state: Record, rate: float, tick: Tick) -> tuple[float, float]:
    """The change, or NaN, and the steps that it spans. A rate that took no time is passed over."""
    if tick.first:
        state.rate = math.nan
    state.since_rate += tick.dt
    if math.isnan(rate) or (state.since_rate == 0 and not math.isnan(state.rate)):
        return math.nan, 1.0
    change, span = rate - state.rate, state.since_rate
    state.rate, state.since_rate = rate, 0.0
    if abs(change) <= DUST * abs(rate):
        return 0.0, span
    if abs(change) < (state.tick_size or math.inf):
        state.tick_size = abs(change)
    return change, span


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    if abs(reading.rate) > LARGEST_RATE:
        return TOO_LARGE
    feed, excess = state.feed, state.rate - c.long_run_rate
    change, span = _next_change(state, reading.rate, tick)
    out.change = change
    if not feed.running:
        if math.isnan(change) or not (c.scale or feed.count >= returns.SEED_RETURNS):
            returns.note_scale(feed, change, span)
            return OK
        state.scale, state.mean, state.cov = math.sqrt(feed.mean_square), 1.0, c.long_run_spread
        copy_vector(c.start, state.masses)
    elif tick.dt > 0:
        _predict(c, state, work.lattice, c.persistence**tick.dt)
    scale = state.scale = c.scale or state.scale
    rounding = (state.tick_size if math.isnan(c.tick_size) else c.tick_size) ** 2 / 6
    outlier = False
    if not math.isnan(change):
        decay, growth = rate_move(c.reversion, span)
        error, unit = change + (1 - decay) * excess, scale * math.sqrt(growth)
        if c.extended:
            outlier = _update_extended(c, state, error, unit, rounding / unit**2, out)
        else:
            for i in range(fixed_grid.NODES):
                work.deviations[i] = math.sqrt(c.roots[i] ** 2 + rounding / unit**2)
            outlier = hidden_scale.observe(c, state.masses, work.deviations, error, unit, work.posterior, out)
            copy_vector(work.posterior, state.masses)

    if c.extended:
        root, sd = math.sqrt(state.mean), math.sqrt(state.cov / (4 * state.mean))
    else:
        root, sd = belief.moments(state.masses, c.roots)
        state.mean = root * root + sd * sd
    out.volatility, out.volatility_sd = scale * root, scale * sd
    out.volatility_ratio = returns.ratio_to_usual(feed, out.volatility)
    decay, growth = rate_move(c.reversion, state.since_rate + 1)
    out.forecast = c.long_run_rate + decay * (state.rate - c.long_run_rate)
    ahead, _ = _variance_move(c.long_run_spread, state.mean, c.persistence)
    out.forecast_sd = math.sqrt(scale**2 * growth * ahead + rounding)
    if not (c.scale or math.isnan(change)):
        state.scale = hidden_scale.follow(scale, out.volatility / c.mean_root, feed.running)
        return hidden_scale.check_scale(
            c, feed, outlier, abs(change) / (scale * math.sqrt(span) * c.roots[0])
        )
    return OK
