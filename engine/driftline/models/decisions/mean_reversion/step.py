"""One price: score it, filter or learn from it, then trade at it."""

import math

import numpy as np

from driftline.declare import OK, Tick
from driftline.filters.discrete import belief
from driftline.guards.checks import extend, is_outlier, is_stuck
from driftline.learning import moments
from driftline.models.decisions.mean_reversion import speeds, thresholds
from driftline.numerics.distributions import deviate_between, normal_logpdf
from driftline.numerics.jit import Array, Record, kernel

MOVES_MEMORY = 50.0  # for the usual deviation
SLACK = 3.0  # trading stops once the odds of reversion are this many times below those that start it

FEED = np.dtype(
    [
        ("seen", "i8"),
        ("x", "f8"),  # the last log price
        ("since", "f8"),  # steps
        ("origin", "f8"),  # the log price that the bank calls 0
        ("repeats", "i8"),
    ]
)


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    feed, may_trade = state.feed, False
    if tick.first:
        state.regimes[0], state.regimes[1] = 1 - c.share, c.share
    feed.since += tick.dt
    _switch(c, state.regimes, tick.dt / 2)
    if not math.isnan(reading.price) and (feed.since > 0 or not feed.seen):
        x = math.log(reading.price)
        may_trade = _absorb(c, state, work, x - feed.x, out) if feed.seen else True
        feed.seen, feed.x, feed.since = 1, x, 0.0
    _switch(c, state.regimes, tick.dt / 2)
    _publish(c, state, out)
    wanted = state.position
    if may_trade:
        wanted = 1.0 if reading.price < (out.sell_above if state.position else out.buy_below) else 0.0
    out.trade, state.position = wanted - state.position, wanted
    state.log_wealth += math.log1p(-c.cost) if out.trade < 0 else -out.trade * math.log1p(c.cost)
    out.position, out.profit = wanted, math.expm1(state.log_wealth)
    return OK


@kernel
def _switch(c: Record, regimes: Array, dt: float) -> None:
    regimes[0] = belief.predict_in_time(regimes[0], 1 - c.share, c.switching, dt)
    regimes[1] = belief.predict_in_time(regimes[1], c.share, c.switching, dt)


@kernel
def _parameters(c: Record, state: Record, regime: int) -> tuple[float, float, float]:
    """The speed, which is 0 until it is learned; the log level; and σ²."""
    if c.learning:
        return state.bank.speed, state.feed.origin + state.bank.level, state.bank.variance
    return c.speed, c.levels[regime], c.variances[regime]


@kernel
def _absorb(c: Record, state: Record, work: Record, move: float, out: Record) -> bool:
    """Says whether this price may be traded at: not if it is an outlier, or may be stuck."""
    feed, below, above = state.feed, 0.0, 0.0
    state.log_wealth += state.position * move
    if not c.learning or state.bank.speed > 0:
        for i in range(2):
            speed, level, variance = _parameters(c, state, i)
            pull, v = speeds.transition(speed, feed.since)
            error = move - pull * (level - feed.x)
            work.scores[i], z = normal_logpdf(error, variance * v), error / math.sqrt(variance * v)
            below, above = belief.add_tails(below, above, state.regimes[i], z)
        out.loglik, out.residual = belief.update(state.regimes, work.scores), deviate_between(below, above)
    size, usual = abs(move) / math.sqrt(feed.since), state.moves.sd
    moments.absorb(state.moves, math.copysign(size, move), MOVES_MEMORY)
    feed.repeats = extend(feed.repeats, move == 0)
    if not state.bank.count:
        feed.origin = feed.x
    outlier = is_outlier(c, size, usual) if usual else False
    if outlier or not usual:  # taken to carry a learned level with it, as a split does
        feed.origin += move
    elif c.learning and not is_stuck(c, feed.repeats):
        speeds.absorb(state.bank, c.speeds, feed.x - feed.origin, move, feed.since, c.memory)
        speeds.estimate(state.bank, c.speeds, work.weights)
        odds = state.bank.p_reverting / (1 - state.bank.p_reverting)
        state.convinced = odds * (SLACK if state.convinced else 1.0) > c.confidence / (1 - c.confidence)
    return bool(size > 0 and not outlier)


@kernel
def _publish(c: Record, state: Record, out: Record) -> None:
    p = state.regimes[1]
    speed, level, variance = _parameters(c, state, 0)
    _, other_level, other_variance = _parameters(c, state, 1)
    if not speed:
        return
    doubt = state.bank.level_variance if c.learning else p * state.regimes[0] * (other_level - level) ** 2
    level, variance = level + p * (other_level - level), variance + p * (other_variance - variance)
    out.level, out.level_sd = math.exp(level), math.exp(level) * math.sqrt(doubt)
    out.speed, out.volatility = speed, math.sqrt(variance)
    out.p_reverting = state.bank.p_reverting if c.learning else math.nan
    out.p_regime_2 = p if c.share else math.nan
    if state.convinced or not c.learning:
        spread, centre = math.sqrt(variance / (2 * speed)), level + (variance / 2 - c.discount) / speed
        thresholds.refresh(state.band, spread, c.discount / (speed * spread), c.cost)
        out.buy_below = math.exp(centre + spread * state.band.buy)
        out.sell_above = math.exp(centre + spread * state.band.sell)
