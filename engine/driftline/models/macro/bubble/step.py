"""One step of the bubble filter."""

import math
from collections.abc import Callable

from driftline.declare import BROKEN, OK, Tick
from driftline.filters.gaussian import kalman
from driftline.filters.mixture import mixture_kalman
from driftline.models.macro.bubble import clock, dividends, episodes, level, particles, regimes
from driftline.numerics.distributions import normal_cdf, normal_logpdf
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import as_numbers, layout_of
from driftline.numerics.matrices import copy_vector, fill

PATH_FIELDS = {"previous": "i8"} | mixture_kalman.RESIDUAL_FIELDS
CUE = layout_of({"change": "f8", "wild": "i8"})
MERGE = -1
PRICE, DIVIDEND, INDEX = range(3)  # in state.latest; 0 until first seen
ABSURD = 3.0  # a bubble that changes twentyfold at once is bad data, and teaches nothing

Part = Callable[..., None]


@inline_kernel
def _extend(path: Record, regime: int, cue: Record, over: Record) -> float:
    """Δb = (slope − 1)·b + noise is a reading of the previous b; then b' = b + Δb exactly."""
    probability, noise = over.chain[path.regime, regime], over.variances[regime]
    if probability == 0:
        return -math.inf
    slope, path.previous = over.slopes[regime] - 1, path.regime
    error = cue.change - slope * path.mean[0]
    gain, left, variance = kalman.univariate_gain(path.cov[0, 0], noise, slope)
    if not cue.wild:
        path.mean[0], path.cov[0, 0] = path.mean[0] + gain * error, left
    path.mean[0] += cue.change
    path.residual, path.log_density = error / math.sqrt(variance), normal_logpdf(error, variance)
    return math.log(probability) + float(path.log_density)


@kernel
def _extend_shared(path: Record, regime: int, cue: Record, context: tuple[Record, Record, float]) -> float:
    return _extend(path, regime, cue, context[1].over)


@kernel
def _extend_own(path: Record, regime: int, cue: Record, context: tuple[Record, Record, float]) -> float:
    """Under the path's own parameters. Its regimes come in order, so the first works them out for all."""
    c, work, quarters = context
    if regime == 0:
        particles.unpack(c, path.theta, work.own)
        regimes.over_interval(c, work.own, quarters, work.own_over)
    return _extend(path, regime, cue, work.own_over)


@inline_kernel
def _estimate(c: Record, state: Record, work: Record, tick: Tick) -> None:
    regimes.estimate(c, state.evidence, work.now)


@inline_kernel
def _select(c: Record, state: Record, work: Record, tick: Tick) -> None:
    if c.method == MERGE:
        mixture_kalman.merge(state.mixture, work.tree)
    else:
        mixture_kalman.select(state.mixture, work.tree, c.method, tick.stream, tick.step)


def _step_with(estimate: Part, extend: Callable[..., float], select: Part) -> Callable[..., int]:
    """`estimate` puts the parameters in work.now, and `select` cuts the extended paths back."""

    @kernel
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        mixture = state.mixture
        if not mixture.count:
            _start(c, state, work.now)
        estimate(c, state, work, tick)
        price_change, change = _differences(c, state, work, reading, tick, out)
        if math.isnan(change):
            _publish_unchanged(c, state, work, out)
            return OK
        regimes.over_interval(c, work.now, out.elapsed, work.over)
        cue = mixture_kalman.next_cue(mixture)
        cue.change, cue.wild = change, abs(change) > ABSURD
        out.loglik += mixture_kalman.expand(mixture, work.tree, extend, (c, work, out.elapsed))
        if not math.isfinite(out.loglik):
            return BROKEN
        if c.learning_sums and not cue.wild and price_change != 0:
            regimes.learn(c, state.evidence, work, change, out.elapsed)
        _conclude(c, state, work, price_change, change, out)
        select(c, state, work, tick)
        return OK

    return step


@kernel
def _start(c: Record, state: Record, now: Record) -> None:
    mixture = state.mixture
    regimes.estimate(c, state.evidence, now)
    for regime in range(regimes.COUNT):
        if now.long_run[regime] > 0:
            mixture.paths[mixture.count].regime = regime
            mixture.log_weights[mixture.count] = math.log(now.long_run[regime])
            mixture.count += 1
    _place(mixture.paths[: mixture.count], state.level.bubble, level.variance(c, state.level))


@kernel
def _place(paths: Array, bubble: float, variance: float) -> None:
    for k in range(len(paths)):
        paths[k].mean[0], paths[k].cov[0, 0] = bubble, variance


@kernel
def _differences(
    c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record
) -> tuple[float, float]:
    """Absorb a reading into all but the regimes.

    Returns the log real price's change, and what the fundamental leaves of it: NaN if there is none to score.
    """
    latest, passed = state.latest, clock.quarters(c, state.clock, reading.dividend, tick)
    state.quarters += passed
    if state.clock.unchecked:
        state.clock.unchecked -= 1
        if passed != 1:  # its gaps were all taken for quarters, so what it learned is in the wrong unit
            fill(as_numbers(state.evidence), 0.0)
    # An input that first appears late would look like a jump, so the differences start again.
    rebased = (latest[INDEX] == 0 and reading.price_index > 0) or (
        latest[DIVIDEND] == 0 and reading.dividend > 0
    )
    for which, value in enumerate((reading.price, reading.dividend, reading.price_index)):
        latest[which] = value if value > 0 else latest[which]
    if rebased:
        state.dividends.known = 0
    continues, alone = state.dividends.known > 0, latest[DIVIDEND] == 0
    if not (reading.price > 0 and (state.quarters > 0 or not continues)):
        return math.nan, math.nan
    quarters, state.quarters = max(state.quarters, 1e-9), 0.0
    deflator = math.log(latest[INDEX]) if latest[INDEX] else 0.0
    log_price = math.log(latest[PRICE]) - deflator
    log_dividend = 0.0 if alone else math.log(latest[DIVIDEND]) - deflator
    price_change, state.log_price = log_price - state.log_price, log_price
    excess, before = price_change - (log_dividend - state.dividends.log_level), state.level.bubble
    fundamental, loglik = dividends.advance(c, state.dividends, work, log_dividend, quarters)
    if continues:
        out.elapsed = quarters
    if continues and abs(excess) <= ABSURD:
        noise = work.now.noise[regimes.SURVIVING]
        excess = level.advance(c, state.level, excess, quarters, noise, alone)
        out.bsadf = episodes.advance(state.episodes, excess, price_change, quarters)
        if not math.isnan(out.bsadf):
            out.boom = episodes.boom(state.episodes, out.bsadf, state.level.bubble, noise, alone)
    if math.isnan(fundamental):
        return math.nan, math.nan
    out.loglik = 0.0 if alone else loglik
    change = excess if alone or c.anchored else price_change - fundamental
    out.bubble_change = state.level.bubble - before if c.anchored else change
    if c.anchored:  # the regimes act on the distance from the norm, which is known
        _place(state.mixture.paths[: state.mixture.count], before, 0.0)
    return price_change, change


@kernel
def _conclude(
    c: Record, state: Record, work: Record, price_change: float, change: float, out: Record
) -> None:
    """Publish from the paths that have just absorbed a reading."""
    paths, weights = mixture_kalman.leaves(work.tree)
    _publish(c, state, work, paths, weights, out)
    copy_vector(as_numbers(work.over), as_numbers(state.over))
    out.residual = mixture_kalman.residual(work.tree)
    # A negative bubble that shrinks is the collapsing regime too, but it is a rally.
    fell, collapsing = change < 0 and price_change < 0, out.regimes[regimes.COLLAPSING]
    broken = episodes.fall(state.episodes, collapsing, out.noise) if fell else 0.0
    if c.anchored:
        positive = episodes.has_bubble(out.bubble, out.bubble_change, out.elapsed)
        out.p_collapse, out.p_crash = broken * positive, broken * (not positive)
        out.p_explosion = out.regimes[regimes.EXPLODING] * (
            state.episodes.boomed and state.episodes.momentum > 0
        )
    else:
        out.p_collapse, out.p_explosion = collapsing * fell, _explosion(paths, weights)


@kernel
def _explosion(paths: Array, weights: Array) -> float:
    """P(exploding, and the bubble is positive)."""
    total = 0.0
    for k in range(len(paths)):
        if weights[k] > 0 and paths[k].regime == regimes.EXPLODING:
            total += weights[k] * normal_cdf(paths[k].mean[0] / math.sqrt(paths[k].cov[0, 0] + 1e-300))
    return min(total, 1.0)


@kernel
def _publish_unchanged(c: Record, state: Record, work: Record, out: Record) -> None:
    """With no new price, the last estimate stands, widened by the time since."""
    if state.latest[PRICE]:
        paths, weights = mixture_kalman.kept(state.mixture, work.tree)
        _publish(c, state, work, paths, weights, out)


@kernel
def _publish(c: Record, state: Record, work: Record, paths: Array, weights: Array, out: Record) -> None:
    if c.anchored:
        _place(paths, state.level.bubble, level.variance(c, state.level))
    work.h[0] = 1.0
    out.noise = work.now.noise[regimes.SURVIVING]
    out.bubble, variance = mixture_kalman.moments(paths, weights, work.h)
    out.bubble_sd = math.sqrt(variance + state.quarters * out.noise**2)
    mixture_kalman.regime_probabilities(paths, weights, out.regimes)
    if work.now.long_run[regimes.COLLAPSING] > 0:
        out.collapse_slope = work.now.slopes[regimes.COLLAPSING]


step = _step_with(_estimate, _extend_shared, _select)
liu_west_step = _step_with(particles.estimate, _extend_own, particles.select)
