"""Trades into windows, and each window's variance into a forecast of the next."""

import math

from driftline.declare import OK, RESTARTED, Tick
from driftline.families import annual
from driftline.guards.checks import extend, is_outlier, must_restart, winsorise
from driftline.learning import realized_variance, scale
from driftline.learning.least_squares import regress, reset
from driftline.numerics.jit import Record, kernel
from driftline.numerics.matrices import dot, fill, quadratic_form

TERMS, HISTORY = 3, 64  # the most means in a forecast, and the most windows in a mean
FEWEST_RETURNS = 10
CLOSED_AFTER, CLOSED_RATIO = 1800e6, 20  # a wait of half an hour, and this many usual ones, is a closure
FIRST_NOISE, FIRST_DOF = 0.25, 4.0  # the prior for the variance of a log variance's error
NOISE_MEMORY, USUAL_MEMORY = 250, 500  # windows
NEGATIVE, NO_TIMES = 1, 2


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    variance = reading.realized_variance
    if variance < 0:
        return NEGATIVE
    if math.isnan(variance):
        if c.period and tick.step and tick.time == tick.step:
            return NO_TIMES
        variance = _gather(c, state, reading.price, tick.time, out)
    out.realized_variance, out.volatility = variance, math.sqrt(variance)
    if variance >= 0:
        annual.count(state.calendar, tick, 1.0)
        out.annualised_volatility = annual.annualised(state.calendar, out.volatility)
    status = _absorb(c, state, work, math.log(variance), out) if variance > 0 else OK
    if state.count:
        mean, square, dof = _forecast(c, state, work)
        square = scale.widened(square, dof)
        out.forecast_variance = math.exp(mean + square / 2)
        out.forecast_volatility = math.exp(mean / 2 + square / 8)
        out.forecast_volatility_sd = out.forecast_volatility * math.sqrt(math.expm1(square / 4))
        out.ar_forecast_variance = _autoregression(state)
    return status


@kernel
def _gather(c: Record, state: Record, price: float, time: float, out: Record) -> float:
    """Add a trade. Returns the variance of the window that this closes, or NaN."""
    variance = math.nan
    if c.period and math.floor(time / c.period) != state.period:
        variance, state.period = _close(c, state.sums, out), math.floor(time / c.period)
    if not math.isnan(price):
        if state.price > 0:
            wait = time - state.time
            longest = max(CLOSED_AFTER, CLOSED_RATIO * state.wait)
            if wait <= longest:
                realized_variance.add(state.sums, math.log(price) - math.log(state.price))
            state.wait += (min(wait, longest) - state.wait) / 20
        state.price, state.time = price, time
    if not c.period and state.sums.count >= c.window:
        variance = _close(c, state.sums, out)
    return variance


@kernel
def _close(c: Record, sums: Record, out: Record) -> float:
    n, variance = sums.count, math.nan
    out.returns = n if n else math.nan
    if n >= FEWEST_RETURNS:
        lag = max(min(c.slow_scale or int(0.12 * n ** (2 / 3) + 0.5), n // 2, len(sums.squares)), 2)
        out.plain_variance = realized_variance.at_lag(sums, 1)
        two, multi = realized_variance.two_scale(sums, lag), realized_variance.multi_scale(sums)
        out.two_scale_variance, out.multi_scale_variance = two[0], multi[0]
        estimate, share = multi if c.multi_scale else two
        variance = estimate / share  # as printed, the multi-scale one is a fifth too low in 200 returns
        if variance <= 0:  # noise swamps the window; the slow scale alone is too high, but never negative
            variance = realized_variance.at_lag(sums, lag)
        out.noise_sd = math.sqrt(max(out.plain_variance - variance, 0.0) / (2 * n))
    realized_variance.clear(sums)
    return variance


@kernel
def _forecast(c: Record, state: Record, work: Record) -> tuple[float, float, float]:
    """The next log variance as a Student-t: its centre, squared scale and degrees of freedom."""
    features, origin = work.features, state.origin if math.isnan(c.level) else c.level
    fill(features, 0.0)
    mean = 0.0
    for term in range(TERMS):
        count = min(c.spans[term], state.count)
        for back in range(count):
            features[term + 1] += (state.history[(state.count - 1 - back) % HISTORY] - origin) / count
        mean += c.weights[term] * features[term + 1]
        features[term + 1] *= c.learns_weights
    features[0] = math.isnan(c.level)
    mean += origin + dot(state.corrections[0], features)
    noise = c.noise or scale.variance(state.scale)
    return mean, noise * (1 + quadratic_form(features, state.cov)), math.inf if c.noise else state.scale.dof


@kernel
def _autoregression(state: Record) -> float:
    """The next variance by an AR(1) of its log, from the Yule-Walker equations."""
    slope = min(max(state.lagged / max(state.spread, 1e-300), -1.0), 1.0)
    latest = state.history[(state.count - 1) % HISTORY]
    return math.exp(state.usual + slope * (latest - state.usual) + state.spread * (1 - slope * slope) / 2)


@kernel
def _absorb(c: Record, state: Record, work: Record, y: float, out: Record) -> int:
    """Score a log variance, and learn from it, winsorised. An exact repeat was copied, and not measured."""
    status, repeat = OK, state.count > 0 and y == state.last
    state.last = y
    if state.count:
        mean, square, dof = _forecast(c, state, work)
        out.loglik, out.residual = scale.score(y - mean, square, dof)
        out.surprise, out.volatility_ratio = abs(out.residual), math.exp((y - state.usual) / 2)
        state.wild = extend(state.wild, is_outlier(c, y - mean, math.sqrt(square)))
        if must_restart(c, state.wild):
            status, state.count = RESTARTED, 0
        else:
            error = winsorise(c, y - mean, math.sqrt(square))
            y = mean + error
            if not repeat:
                noise = c.noise or scale.variance(state.scale)
                scale.learn(state.scale, error * error * noise / square, noise, 1.0, NOISE_MEMORY)
                work.target[0] = error + dot(state.corrections[0], work.features)
                regress(state.corrections, state.cov, work.features, work.target, work.spread)
    if not state.count:
        state.origin, state.usual, state.wild = y, y, 0
        state.scale.squares, state.scale.dof = FIRST_NOISE * FIRST_DOF, FIRST_DOF
        fill(state.corrections[0], 0.0)
        reset(state.cov, 1.0)
    before, weight = state.history[(state.count - 1) % HISTORY], 1 / min(state.count + 1, USUAL_MEMORY)
    state.history[state.count % HISTORY] = y
    state.count += 1
    if repeat and status == OK:
        return OK
    state.usual += weight * (y - state.usual)
    state.spread += weight * ((y - state.usual) ** 2 - state.spread)
    state.lagged += weight * ((y - state.usual) * (before - state.usual) - state.lagged)
    return status
