"""One reading: step over any gap, score it, learn from it, judge its novelty, and forecast the next."""

import math

from driftline.declare import BROKEN, OK, Tick
from driftline.declare.covariates import covariates_of
from driftline.guards import monitor
from driftline.learning import peaks, scale, spacing
from driftline.models.general.metric import blend, incidents, novelty, scales, timing, values, view
from driftline.models.general.metric.scales import PLAIN, VIEWS
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import fill

UNTIMED = 1

MOST_SKIPS = 64  # a longer gap is crossed in longer strides
LONGEST_RISE = 4.0  # steps; a counter's mean rise over longer says little of its rise now


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    y, covariates, series = reading.value, covariates_of(reading), state.series
    if c.period_seconds and not c.spacing and tick.time == tick.step:
        return UNTIMED
    dt, slots = timing.elapsed(c, state.clock, tick)
    out.spacing, out.reading = state.clock.pace.spacing or math.nan, y
    if series.started:
        dt = _advance(state, work, covariates, dt, slots, math.isnan(y))
    if not math.isnan(y):
        _take(c, state, work, covariates, y, dt, out)
    elif series.started and not state.values.is_counter:
        view.predict(
            series.views[PLAIN], state.clock, state.clock.position, 0.0, covariates, work.views[PLAIN]
        )
        out.usual = _usual(series, work)
    if not series.started:
        out.forecast = state.values.last if state.values.distinct else math.nan
        return OK
    blend.forecast(c, state, work, covariates, out)
    is_spoilt = timing.ends_block(state.clock) and not _close_block(state)
    has_new_pace = state.clock.pace.count >= spacing.MOST_MISFITS and not c.spacing
    if is_spoilt or has_new_pace or monitor.began_wildly(series.feed) or not math.isfinite(out.forecast):
        return BROKEN
    return OK


@kernel
def _advance(
    state: Record, work: Record, covariates: Array, dt: float, slots: float, is_missing: bool
) -> float:
    """Move the clock, stepping over the readings that did not come. Returns the steps left for this one."""
    clock, series = state.clock, state.series
    missed = dt if is_missing else dt - 1 if dt > 1.5 else 0.0
    start, skips = clock.position, min(math.ceil(missed), MOST_SKIPS)
    for skip in range(skips):
        clock.position = start + slots * missed / dt * (skip + 1) / skips
        for i in range(blend.views_of(state)):
            view.predict(series.views[i], clock, clock.position, missed / skips, covariates, work.views[i])
            view.skip(series.views[i], clock, missed / skips, work.views[i])
        series.risen += missed / skips * scales.back(series.scales, PLAIN, work.views[PLAIN].mean)
    clock.position = start + slots
    clock.age += dt
    return dt - missed


@kernel
def _take(
    c: Record, state: Record, work: Record, covariates: Array, y: float, dt: float, out: Record
) -> None:
    """Filter the reading; or a counter's rise in a step, which is unknown across a reset."""
    kind, series, plain = state.values, state.series, state.series.views[PLAIN]
    was_counter, span = kind.is_counter, dt + plain.missed
    if not was_counter:
        _observe(c, state, work, covariates, y, dt, out)
    elif not span:  # a rise in no time is left for the next reading to count
        return
    elif values.is_reset(kind, y) or span > LONGEST_RISE:
        view.resume(plain)
    else:
        _observe(c, state, work, covariates, (y - kind.last) / span, dt, out)
        out.loglik -= math.log(span)
        out.expected, out.usual = kind.last + out.expected * span, kind.last + out.usual * span
    series.risen = 0.0
    values.note(kind, y, state.clock.pace.spacing < timing.DAY)
    if kind.is_counter != was_counter:
        fill(as_numbers(series), 0.0)


@kernel
def _observe(
    c: Record, state: Record, work: Record, covariates: Array, y: float, dt: float, out: Record
) -> None:
    series, clock = state.series, state.clock
    if not (series.feed.changes or series.feed.last):
        scales.choose(series.scales, y)
    monitor.watch(c, series.feed, y)
    if not series.started:
        series.started, series.first = 1, y
        clock.position = clock.age = clock.block_end = 0.0
        for i in range(VIEWS):
            view.start(series.views[i], clock, scales.forward(series.scales, i, y), covariates)
        return
    origin = series.views[PLAIN].origin
    blend.score(state, work, covariates, y, dt, out)
    blend.learn(state, work, y, dt, math.isfinite(out.loglik))
    out.usual = _usual(series, work)
    _judge(c, state, work, y, work.views[PLAIN].base - origin, out)


@kernel
def _usual(series: Record, work: Record) -> float:
    return scales.back(series.scales, PLAIN, work.views[PLAIN].base + work.views[PLAIN].guess.usual)


@kernel
def _judge(c: Record, state: Record, work: Record, y: float, effect: float, out: Record) -> None:
    """`effect` is the covariates'. Errors count for less where a gap or a new covariate explains them."""
    series, clock, guess, unit = state.series, state.clock, work.views[PLAIN], state.series.scales.unit
    widened = guess.total / guess.variance if guess.total < math.inf else 1.0
    x, departure = (y - series.first) / unit - effect, (y - out.usual) / unit / math.sqrt(widened)
    error = (y - out.expected) / unit / math.sqrt(widened * (1 + guess.doubt))
    tick = state.values.grid / unit if state.values.distinct > 2 else 0.0
    found = novelty.measure(series.novelty, clock, work.novelty, x, departure, error, tick)
    unusual = abs(series.novelty.departure[1]) / math.sqrt(scale.variance(series.views[PLAIN].departures))
    residual = values.beyond_rounding(state.values, y, out.expected, out.residual)
    found *= incidents.corroboration(c, series.incidents, clock, residual, unusual)
    found = max(found, novelty.stillness(series.novelty, y))
    incidents.judge(
        c, series.incidents, clock, found, series.novelty.count, novelty.is_away(series.novelty), out
    )


@kernel
def _close_block(state: Record) -> bool:
    """Says whether the key is sound: not if a vast incident came early enough to be learned."""
    series, clock = state.series, state.clock
    for i in range(VIEWS):
        peaks.close(series.views[i].largest)
    novelty.close_block(series.novelty, clock)
    is_due = clock.long and 2 * clock.short < clock.position < 4 * clock.short
    return not (is_due and novelty.dwarfs_range(series.novelty, series.views[PLAIN].panel.reverting.reach))
