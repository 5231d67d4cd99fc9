"""One step of the bubble filter."""

import math

from driftline.declare import BROKEN, OK, Tick
from driftline.filters.gaussian import kalman
from driftline.filters.mixture import mixture_kalman
from driftline.models.macro.bubble import dividends, regimes
from driftline.numerics.distributions import normal_cdf, normal_logpdf
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of

PATH = mixture_kalman.path_layout(1, {"previous": "i8"} | mixture_kalman.RESIDUAL_FIELDS)
CUE = layout_of({"change": "f8", "wild": "i8"})
MERGE = -1
PRICE, DIVIDEND, INDEX = range(3)  # in state.latest; 0 until first seen
ABSURD = 3.0  # a bubble that changes twentyfold at once is bad data, and teaches nothing


@kernel
def extend(path: Record, regime: int, cue: Record, work: Record) -> float:
    """Δb = (slope − 1)·b + noise is a reading of the previous b; then b' = b + Δb exactly."""
    probability, noise = work.over.chain[path.regime, regime], work.over.variances[regime]
    if probability == 0:
        return -math.inf
    slope, path.previous = work.over.slopes[regime] - 1, path.regime
    error = cue.change - slope * path.mean[0]
    gain, left, variance = kalman.univariate_gain(path.cov[0, 0], noise, slope)
    if not cue.wild:
        path.mean[0], path.cov[0, 0] = path.mean[0] + gain * error, left
    path.mean[0] += cue.change
    path.residual, path.log_density = error / math.sqrt(variance), normal_logpdf(error, variance)
    return math.log(probability) + float(path.log_density)


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    latest, mixture = state.latest, state.mixture
    regimes.estimate(c, state.evidence, work.now)
    if tick.first:
        _start(c, mixture, work.now)
    state.quarters += tick.dt * c.quarters_per_step
    # An input that first appears late would look like a jump, so the differences start again.
    rebased = (latest[INDEX] == 0 and reading.price_index > 0) or (
        latest[DIVIDEND] == 0 and reading.dividend > 0
    )
    for which, value in enumerate((reading.price, reading.dividend, reading.price_index)):
        latest[which] = value if value > 0 else latest[which]
    if rebased:
        state.dividends.known = 0
    if reading.price > 0 and (state.quarters > 0 or not state.dividends.known):
        quarters, state.quarters = max(state.quarters, 1e-9), 0.0
        deflator = math.log(latest[INDEX]) if latest[INDEX] else 0.0
        log_price = math.log(latest[PRICE]) - deflator
        log_dividend = math.log(latest[DIVIDEND]) - deflator if latest[DIVIDEND] else 0.0
        fundamental, loglik = dividends.advance(c, state.dividends, work, log_dividend, quarters)
        price_change, state.log_price = log_price - state.log_price, log_price
        if not math.isnan(fundamental):
            out.loglik = loglik if latest[DIVIDEND] else 0.0
            out.bubble_change = price_change - fundamental
            return _absorb(c, state, work, price_change, quarters, tick, out)
    _publish_unchanged(state, work, out)
    return OK


@kernel
def _start(c: Record, mixture: Record, now: Record) -> None:
    for regime in range(regimes.COUNT):
        if now.long_run[regime] > 0:
            path = mixture.paths[mixture.count]
            path.regime, path.cov[0, 0] = regime, c.initial_sd**2
            mixture.log_weights[mixture.count] = math.log(now.long_run[regime])
            mixture.count += 1


@kernel
def _absorb(
    c: Record, state: Record, work: Record, price_change: float, quarters: float, tick: Tick, out: Record
) -> int:
    """The mixture Kalman filter's step, on `out.bubble_change`."""
    mixture, change, wild = state.mixture, out.bubble_change, abs(out.bubble_change) > ABSURD
    regimes.over_interval(c, work.now, quarters, work.over)
    cue = mixture_kalman.next_cue(mixture)
    cue.change, cue.wild = change, wild
    out.loglik += mixture_kalman.expand(mixture, work.tree, extend, work)
    if not math.isfinite(out.loglik):
        return BROKEN
    paths, weights = mixture_kalman.leaves(work.tree)
    _publish(paths, weights, 0.0, work, out)
    out.residual = mixture_kalman.residual(work.tree)
    # A negative bubble that shrinks is the collapsing regime too, but it is a rally.
    out.p_collapse = out.regimes[regimes.COLLAPSING] * (change < 0 and price_change < 0)
    out.p_explosion = _explosion(paths, weights)
    if c.learning and not wild and price_change != 0:
        regimes.learn(c, state.evidence, work, change, quarters)
    if c.method == MERGE:
        mixture_kalman.merge(mixture, work.tree)
    else:
        mixture_kalman.select(mixture, work.tree, c.method, tick.stream, tick.step)
    return OK


@kernel
def _explosion(paths: Array, weights: Array) -> float:
    """P(exploding, and the bubble is positive)."""
    total = 0.0
    for k in range(len(paths)):
        if weights[k] > 0 and paths[k].regime == regimes.EXPLODING:
            total += weights[k] * normal_cdf(paths[k].mean[0] / math.sqrt(paths[k].cov[0, 0] + 1e-300))
    return min(total, 1.0)


@kernel
def _publish_unchanged(state: Record, work: Record, out: Record) -> None:
    """With no new price, the last estimate stands, widened by the time since."""
    if state.latest[PRICE]:
        paths, weights = mixture_kalman.kept(state.mixture, work.tree)
        _publish(paths, weights, state.quarters * work.now.noise[regimes.SURVIVING] ** 2, work, out)


@kernel
def _publish(paths: Array, weights: Array, added_variance: float, work: Record, out: Record) -> None:
    work.h[0] = 1.0
    out.bubble, variance = mixture_kalman.moments(paths, weights, work.h)
    out.bubble_sd = math.sqrt(variance + added_variance)
    mixture_kalman.regime_probabilities(paths, weights, out.regimes)
    out.noise = work.now.noise[regimes.SURVIVING]
    if work.now.long_run[regimes.COLLAPSING] > 0:
        out.collapse_slope = work.now.slopes[regimes.COLLAPSING]
