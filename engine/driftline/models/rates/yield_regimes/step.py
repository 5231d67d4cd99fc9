"""One curve: Hamilton's filter on pairs of regimes, the E-step beside it, and the forecasts."""

import math

from driftline.declare import BROKEN, OK, Tick
from driftline.declare.clock import at_least_one_step
from driftline.declare.target import is_idle
from driftline.families.yields import NOT_A_YIELD, is_senseless, watch
from driftline.filters.discrete import belief
from driftline.guards import monitor
from driftline.guards.checks import is_outlier, winsorise
from driftline.learning import chain_sums
from driftline.learning.scale import YOUNG
from driftline.models.rates.yield_regimes import em
from driftline.numerics.distributions import deviate_between, normal_logpdf
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_vector, fill

SURE = 0.95
RECENT = 10.0  # curves
FIRST_WINDOW, WINDOW_GROWTH = 20.0, 0.25  # early sums rest on poor parameters, and fade sooner


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """state.last (m,) holds each maturity's last yield, and state.ages the steps since."""
    if is_senseless(reading.yields):
        return NOT_A_YIELD
    k, pairs = len(work.regimes), state.pairs
    steps = 0 if is_idle(reading, tick) else at_least_one_step(tick)
    if tick.first:
        copy_vector(c.start, pairs)
        fill(state.last, math.nan)
    stuck = watch(c, state.feed, reading.yields)
    if state.count < YOUNG and c.learns_sds and state.feed.total:
        monitor.watch(c, state.start, state.feed.total)
        if monitor.began_wildly(state.start):
            return BROKEN
    em.maximise(c, state, work)
    seen, stretch = _read(c, state, work, reading.yields, steps)
    keep = 1 - 1 / min(FIRST_WINDOW + WINDOW_GROWTH * state.count, c.memory)
    for left in range(steps - 1, -1, -1):
        counts = seen and not stuck and left == 0  # otherwise nothing is learned, and nothing fades
        chain_sums.carry(state.sums, work.chain, keep if counts else 1.0, work.sums)
        if counts:
            em.count_jumps(state.sums, pairs, work.chain, k)
        belief.predict(pairs, work.chain, 1, work.spare)
    if seen:
        copy_vector(pairs, work.before)
        _score(pairs, work, out)
        out.loglik -= stretch
        chain_sums.condition(state.sums, work.before, pairs)
    if seen and not stuck:
        _winsorise(c, pairs, work)
        em.count_curve(state.sums, pairs, work.y, k)
        state.count += 1
        _follow_size(state, work.y, c.memory)
        em.maximise(c, state, work)
    _publish(c, state, work, out)
    _forecast(c, state, work, out)
    return OK


@kernel
def _read(c: Record, state: Record, work: Record, yields: Array, steps: int) -> tuple[bool, float]:
    """Fill work.y. A change over n steps is divided by √n; returns if any is known, and Σ log √n."""
    seen, stretch = False, 0.0
    for j in range(len(yields)):
        state.ages[j] += steps
        work.y[j] = (yields[j] - state.last[j]) / math.sqrt(state.ages[j]) if c.differenced else yields[j]
        seen |= not math.isnan(work.y[j])
        if c.differenced and not math.isnan(work.y[j] + work.means[j, 0] + work.sds[j, 0]):
            stretch += 0.5 * math.log(state.ages[j])
        if not math.isnan(yields[j]):
            state.last[j], state.ages[j] = yields[j], 0.0
    return seen, stretch


@kernel
def _score(pairs: Array, work: Record, out: Record) -> None:
    """Absorb the parts of work.y whose parameters are known."""
    k, below, above, nearest = len(work.regimes), 0.0, 0.0, math.inf
    for s in range(k):
        density, oddest, chance = 0.0, -1.0, _chance(pairs, s, k)
        for j in range(len(work.y)):
            z = (work.y[j] - work.means[j, s]) / work.sds[j, s]
            if not math.isnan(z):
                if oddest < 0:
                    below, above = belief.add_tails(below, above, chance, z)
                density += normal_logpdf(z, 1.0) - math.log(work.sds[j, s])
                oddest = max(oddest, abs(z))
        nearest = min(nearest, oddest)
        fill(work.spare[s * k : (s + 1) * k], density)
    if nearest >= 0:
        out.loglik = belief.update(pairs, work.spare)
        out.surprise, out.residual = nearest, deviate_between(below, above)


@kernel
def _chance(pairs: Array, regime: int, k: int) -> float:
    total = 0.0
    for before in range(k):
        total += pairs[regime * k + before]
    return total


@kernel
def _winsorise(c: Record, pairs: Array, work: Record) -> None:
    """Cut work.y back to the outlier limit about the likeliest regime."""
    best = 0
    for pair in range(len(pairs)):
        best = pair if pairs[pair] > pairs[best] else best
    s = best // len(work.regimes)
    for j in range(len(work.y)):
        z = (work.y[j] - work.means[j, s]) / work.sds[j, s]
        if is_outlier(c, z):
            work.y[j] = work.means[j, s] + winsorise(c, z) * work.sds[j, s]


@kernel
def _follow_size(state: Record, y: Array, memory: float) -> None:
    """A quick and a slow running mean of y². The first few are left out, since they were not clipped."""
    count, squares, seen = state.count - em.FEWEST - 1, 0.0, 0.0
    if count < 1:
        return
    for value in y:
        if not math.isnan(value):
            squares, seen = squares + value * value, seen + 1
    state.recent += (squares / seen - state.recent) / min(count, RECENT)
    state.usual += (squares / seen - state.usual) / min(count, memory)


@kernel
def _publish(c: Record, state: Record, work: Record, out: Record) -> None:
    """state.settled numbers the last regime that was sure, from 1."""
    k, settled = len(work.regimes), state.settled
    sizes = work.sds if c.differenced else work.means
    for s in range(k):
        out.regimes[s] = min(_chance(state.pairs, s, k), 1.0)
        if out.regimes[s] > SURE:
            state.settled = s + 1
        total = known = 0.0
        for j in range(len(sizes)):
            if not math.isnan(sizes[j, s]):
                total, known = total + sizes[j, s], known + 1
        work.regimes[s] = total / known
    out.size[0], out.size_sd[0] = belief.moments(out.regimes, work.regimes)
    if c.differenced:
        out.signal[0] = math.sqrt(state.recent / state.usual)
    elif settled:
        out.signal[0] = 1 - out.regimes[settled - 1]


@kernel
def _forecast(c: Record, state: Record, work: Record, out: Record) -> None:
    """The mean and deviation of the reading `horizon` ahead, or of the sum of the changes until then.

    For that sum x, work.path_means (k²,) carries E[x · 1(the pair is i)] forwards.
    """
    k, pairs, partial = len(work.regimes), work.before, work.path_means
    for j in range(len(work.y)):
        if math.isnan(work.means[j, 0] + work.sds[j, 0]):
            continue
        copy_vector(state.pairs, pairs)
        fill(partial, 0.0)
        mean = square = 0.0
        summed = c.horizon if c.differenced else 1
        belief.predict(pairs, work.chain, c.horizon - summed, work.spare)
        for _ in range(summed):
            belief.predict(pairs, work.chain, 1, work.spare)
            belief.predict(partial, work.chain, 1, work.spare)
            for pair in range(k * k):
                f, sd = work.means[j, pair // k], work.sds[j, pair // k]
                square += 2 * f * partial[pair] + pairs[pair] * (f * f + sd * sd)
                mean += pairs[pair] * f
                partial[pair] += pairs[pair] * f
        stale = 1 + state.ages[j] / c.horizon if c.differenced else 1.0
        out.forecast[j] = mean + state.last[j] if c.differenced else mean
        out.forecast_sd[j] = math.sqrt(abs(square - mean * mean) * stale)
