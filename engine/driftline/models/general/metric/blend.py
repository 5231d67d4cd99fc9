"""Bayesian model averaging over a key's views, by their tempered and discounted likelihoods.

Densities are mixed. Forecasts, bands and residuals are averaged as quantiles (Vincent 1912).
"""

import math

from driftline.learning import scale
from driftline.models.general.metric import scales, values, view
from driftline.models.general.metric.scales import LOG, PLAIN, VIEWS
from driftline.models.general.metric.timing import cycle_steps
from driftline.numerics.jit import Array, Record, kernel

TEMPER, MEMORY = 0.25, 200.0  # the likelihood's power, and the readings that it remembers
FAR_READINGS = 10.0  # the evidence of so many: one step cannot tell a line from slow growth, but a day can
NEGLIGIBLE = 1e-3  # a view's weight
LEAST_VARIANCE = 1e-24
LOG_HEADROOM = math.log(10)  # a logarithmic trend may reach ten times the largest reading


@kernel
def views_of(state: Record) -> int:
    """How many are in use. A logarithm needs no negative reading, and a counter's rises must add up."""
    return 1 if state.values.least < 0 or state.values.is_counter else VIEWS


@kernel
def _far_lead(state: Record) -> float:
    """The log of how much nearer the readings keep to the logarithmic view's line and cycles."""
    series, y = state.series, state.values.last
    ratio = scale.variance(series.views[PLAIN].departures) / scale.variance(series.views[LOG].departures)
    ratio *= (scales.slope(series.scales, LOG, y) / scales.slope(series.scales, PLAIN, y)) ** 2
    return math.log(ratio) / 2 if 0 < ratio < math.inf else 0.0


@kernel
def _weight(state: Record, i: int) -> float:
    views = state.series.views
    lead = TEMPER * (views[LOG].evidence - views[PLAIN].evidence)
    if views[PLAIN].missed and state.clock.long:
        lead += FAR_READINGS * min(views[PLAIN].missed / cycle_steps(state.clock), 1.0) * _far_lead(state)
    weight = 1 / (1 + math.exp(-lead)) if views_of(state) > LOG else 0.0
    weight = 0.0 if weight < NEGLIGIBLE else 1.0 if weight > 1 - NEGLIGIBLE else weight
    return weight if i == LOG else 1 - weight


@kernel
def _restored(state: Record, i: int, x: float) -> float:
    own = state.series.scales
    limit = scales.forward(own, LOG, state.values.most) + LOG_HEADROOM if i == LOG else math.inf
    return scales.back(own, i, min(x, limit))


@kernel
def score(state: Record, work: Record, covariates: Array, y: float, dt: float, out: Record) -> None:
    """Predict y in each view, and publish how it fell. `learn` must follow."""
    series, clock = state.series, state.clock
    out.expected = residual = density = 0.0
    for i in range(views_of(state)):
        guess, weight = work.views[i], _weight(state, i)
        view.predict(series.views[i], clock, clock.position, dt, covariates, guess)
        view.score(series.views[i], guess, scales.forward(series.scales, i, y))
        guess.log_density += math.log(scales.slope(series.scales, i, y))
        out.expected += weight * _restored(state, i, guess.mean)
        residual += weight * guess.deviate
        density += weight * math.exp(guess.log_density - work.views[PLAIN].log_density)
    out.loglik = work.views[PLAIN].log_density + math.log(density)
    out.residual, out.surprise = residual, abs(residual)


@kernel
def learn(state: Record, work: Record, y: float, dt: float, is_scored: bool) -> None:
    series = state.series
    for i in range(views_of(state)):
        own, guess = series.views[i], work.views[i]
        if is_scored:
            own.evidence = own.evidence * (1 - 1 / MEMORY) + guess.log_density
        view.learn(own, state.clock, dt, guess, scales.forward(series.scales, i, y))
        tick = state.values.grid * scales.slope(series.scales, i, _restored(state, i, guess.mean))
        own.least = max(tick * tick / 12, LEAST_VARIANCE)  # that of rounding


@kernel
def forecast(c: Record, state: Record, work: Record, covariates: Array, out: Record) -> None:
    clock, series, kind = state.clock, state.series, state.values
    middle = low = high = 0.0
    for i in range(views_of(state)):
        own, guess, weight = series.views[i], work.views[i], _weight(state, i)
        if not weight:
            continue
        view.predict(own, clock, clock.position + clock.stride, 1.0, covariates, guess)
        if kind.is_counter:
            guess.mean += (kind.last + series.risen) / series.scales.unit
            guess.total = guess.variance * (1 + own.summed_growth)
        lower, upper = view.band(own, guess, c.band)
        if i == LOG:  # whose upper tail is far too long for counts and bursts
            upper = min(upper, max(scales.forward(series.scales, LOG, kind.most), guess.mean + 1))
        middle += weight * _restored(state, i, guess.mean)
        low += weight * _restored(state, i, lower)
        high += weight * _restored(state, i, upper)
    out.forecast = values.bounded(c, kind, middle)
    if math.isfinite(high - low):
        out.forecast_sd = (high - low) / (2 * c.band)
        out.forecast_lo = values.bounded(c, kind, values.on_grid(kind, low))
        out.forecast_hi = values.bounded(c, kind, values.on_grid(kind, high))
        out.forecast = min(max(out.forecast, out.forecast_lo), out.forecast_hi)
