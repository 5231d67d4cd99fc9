"""The step of the spike-and-slab filter: a mixture of paths for each candidate noise correlation."""

import math

from driftline.declare import BROKEN, OK, RESTARTED, Tick
from driftline.filters.discrete import belief
from driftline.filters.mixture import mixture_kalman
from driftline.guards.checks import is_stuck
from driftline.models.general.trend import changes, feed, forecast, paths, review
from driftline.numerics.distributions import deviate_between
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import fill

VAGUE = 1e10  # the first variance, in noise variances
FORGET = 1 - 1 / 500  # of the evidence for each correlation, so that it can change
LOWEST_EVIDENCE = -40.0
NEGLIGIBLE = 1e-12  # a path this unlikely is left out of the summaries


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """value = regressor·trend + intercept + noise; without a regressor, value = trend + noise."""
    stream, y, x = state.feed, reading.value, reading.regressor
    if tick.first:
        state.ledger.latest = math.nan
    if stream.regressed and math.isnan(x):
        y = math.nan
    regressed, status = not math.isnan(x), OK
    began_wildly = c.outlier_rate > 0 and feed.began_wildly(stream, work.opening)
    spiked = feed.spike_ended(stream)
    is_lost = began_wildly or spiked or feed.is_lost(stream, tick) or regressed > stream.regressed
    if not math.isnan(y) and (is_lost or not stream.seen):
        if regressed and x == 0:  # it gives no scale for the first trend
            return OK
        status = RESTARTED if stream.seen else OK
        spikes = stream.spikes + spiked
        _start(c, state, y, x)
        stream.reopened, stream.spikes = began_wildly, spikes
    elif not stream.seen:
        return OK
    cue = work.cue
    feed.fill_cue(c, stream, y, x if regressed else 1.0, tick.dt if stream.seen else 0.0, cue[0])
    state.times[cue[0].slot % len(state.times)] = tick.time
    for k in range(len(c.phi)):
        mixture = state.mixtures[k]
        mixture_kalman.next_cue(mixture)
        mixture.cues[mixture.waiting - 1] = cue[0]
        for i in range(mixture.waiting):
            waiting = mixture.cues[i]
            paths.prepare(c, c.phi[k], waiting, work.paths.terms[waiting.slot % len(mixture.cues)])
        work.logliks[k] = mixture_kalman.expand(mixture, work.trees[k], paths.extend, (c, work.paths))
        if not math.isfinite(work.logliks[k]):
            return BROKEN
        mixture_kalman.select(mixture, work.trees[k], c.method, tick.stream, tick.step)
        if c.method != mixture_kalman.MIXTURE_KALMAN:
            paths.merge_alike(mixture, state.floor)
    if not math.isnan(y):
        state.floor = cue[0].floor
    if cue[0].scored:
        out.residual = _residual(state, work)
    loglik = _weigh(state, work, cue[0].scored and not is_stuck(c, stream.repeats))
    if cue[0].scored:
        out.loglik = loglik
    _publish(c, state, work, cue[0], out)
    if not math.isnan(y):
        _look_for_changes(c, state, work, cue[0], tick, out)
    out.change_time = state.ledger.latest
    return status


@kernel
def _start(c: Record, state: Record, y: float, x: float) -> None:
    regressed = not math.isnan(x)
    fill(as_numbers(state.feed), 0.0)
    state.feed.regressed = regressed
    state.ledger.count, state.floor = 0, 0.0
    state.review.since = state.review.recent.count = 0
    for k in range(len(c.phi)):
        mixture, path = state.mixtures[k], state.mixtures[k].paths[0]
        mixture.count, mixture.waiting, mixture.log_weights[0], state.evidence[k] = 1, 0, 0.0, c.phi_prior[k]
        path.changes, path.recent, path.scale, n = 0, 0, c.noise_var, len(path.mean)
        for i in range(n):
            fill(path.cov[i], 0.0)
            fill(path.cross[i], 0.0)
            path.mean[i], path.cov[i, i] = 0.0, VAGUE / x**2 if regressed else VAGUE
        path.mean[n - 2 if regressed else 0] = y
        path.cov[n - 2, n - 2], path.cov[n - 1, n - 1] = VAGUE * regressed, 1 / (1 - c.phi[k] ** 2)
        path.flat = False
        if c.jumps and n > 3:  # many series have no slope at all, and a fitted one would hide their jumps
            mixture.count, mixture.log_weights[1], mixture.paths[1] = 2, 0.0, path
            mixture.paths[1].flat = True
            for i in range(1, n - 2):
                mixture.paths[1].cov[i, i] = 0.0


@kernel
def _residual(state: Record, work: Record) -> float:
    """Before `_weigh`, while the evidence is still the forecast's."""
    below = above = 0.0
    for k in range(len(work.shares)):
        share = math.exp(state.evidence[k])
        if share > NEGLIGIBLE:
            lower, higher = mixture_kalman.tails(work.trees[k])
            below, above = below + share * lower, above + share * higher
    return deviate_between(below, above)


@kernel
def _weigh(state: Record, work: Record, learn: bool) -> float:
    """work.shares ← each correlation's probability. Returns log Σ prior share × density."""
    before = belief.normalise_logs(state.evidence, work.shares)
    top = -math.inf
    for k in range(len(work.shares)):
        work.logliks[k] += state.evidence[k]
        top = max(top, work.logliks[k])
    for k in range(len(work.shares) if learn else 0):
        state.evidence[k] = max(FORGET * (work.logliks[k] - top), LOWEST_EVIDENCE)
    return belief.normalise_logs(work.logliks, work.shares) - before


@kernel
def _publish(c: Record, state: Record, work: Record, cue: Record, out: Record) -> None:
    """Moments over every leaf, by West's running update so that a large level loses no digits."""
    stream, order, oldest = state.feed, c.sizes.shape[1], (cue.slot + 1) % len(state.times)
    widen = 1.0 if c.noise_var else stream.dof / max(stream.dof - 2, 1.0)  # from a Student-t's scale
    total = trend = slope = revised = variance = revised_var = scale = upset = 0.0
    for k in range(len(c.phi)):
        leaves, weights = mixture_kalman.leaves(work.trees[k])
        for i in range(len(leaves)):
            path, weight = leaves[i], work.shares[k] * weights[i]
            if weight > NEGLIGIBLE:
                total += weight
                share, own = weight / total, widen * max(path.scale, state.floor)
                gap, past_gap = path.mean[0] - trend, path.past[oldest] - revised
                trend, revised = trend + share * gap, revised + share * past_gap
                variance += share * (own * path.cov[0, 0] + (1 - share) * gap * gap - variance)
                revised_var += share * (own * path.past_var[oldest] + (1 - share) * past_gap**2 - revised_var)
                slope += share * (path.mean[1] - slope)
                scale += share * (own - scale)
                upset += weight * (path.regime != paths.STEADY)
    out.trend, out.slope, stream.noise = trend, slope if order > 1 else 0.0, math.sqrt(scale)
    if cue.scored:
        stream.upset += feed.UPSET_RATE * (upset - stream.upset)
    if math.isnan(cue.y):  # the changes that the gap may hide
        slab = work.paths.terms[cue.slot % len(work.paths.terms)].slab  # the last correlation's
        for regime in range(len(c.shares)):
            variance += scale * cue.chance * c.shares[regime] * slab[regime, 0, 0] * (1 - c.phi[-1] ** 2)
    known = c.noise_var > 0 or (stream.dof > 2 and scale > 0)
    if known:
        out.trend_sd, out.noise_sd = math.sqrt(variance), stream.noise
    if not stream.regressed:
        forecast.publish(c, state, work, widen, out)
    if stream.slot >= len(state.times):
        out.delayed_trend, out.delayed_time = revised, state.times[oldest]
        out.delayed_trend_sd = math.sqrt(max(revised_var, 0.0)) if known else math.nan


@kernel
def _look_for_changes(c: Record, state: Record, work: Record, cue: Record, tick: Tick, out: Record) -> None:
    ledger = state.ledger
    changes.note_reading(ledger, work.tally, tick.time, cue.span)
    for k in range(len(c.phi)):
        leaves, weights = mixture_kalman.leaves(work.trees[k])
        for i in range(len(leaves)):
            if work.shares[k] * weights[i] > 1e-6:
                changes.tally(ledger, work.tally, leaves[i].changes, work.shares[k] * weights[i])
    age, out.p_change = changes.find(ledger, work.tally, c.confidence)
    if c.min_size > 0 and not state.feed.regressed:
        age = _review(c, state, work.review, cue, age, out)
    out.change = age >= 0
    if age >= 0:
        ledger.latest = ledger.times[(ledger.readings - age) % paths.HISTORY]


@kernel
def _review(c: Record, state: Record, work: Record, cue: Record, found: int, out: Record) -> int:
    """The age of the change to announce, or −1, given that of the change which the filter has just found."""
    stream, window = state.feed, state.review.recent
    review.add(state.review, work, cue, stream.noise)
    if found >= 0:
        window.marks[found] = out.p_change
        # A key that was stored without its recent readings has none by which to judge.
        is_unseen = found + review.SHORTEST >= window.count and window.count < stream.seen
        if is_unseen and not state.review.resting:
            review.note(state.review, found)
            return found
    work.least_variance, work.least_change = cue.floor, feed.least_change(stream)
    age, probability, marked = review.choose(c, state.review, work)
    if age >= 0 and not marked and state.ledger.count < paths.HISTORY:
        changes.record(state.ledger, age, changes.YOUNGEST)  # or the filter would find it again
    out.p_change = max(out.p_change, probability)
    return age
