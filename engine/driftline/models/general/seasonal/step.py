"""One reading: judge it against the pattern and against the forecast, then learn what is safe to."""

import math

from driftline.declare import BROKEN, OK, RESTARTED, Tick
from driftline.declare.covariates import covariates_of
from driftline.filters.gaussian import harmonic, kalman
from driftline.filters.gaussian.harmonic import NOISE, SLOPE, TREND, WAVES
from driftline.guards import monitor
from driftline.guards.checks import extend, is_outlier
from driftline.learning import scale
from driftline.learning.spacing import MOST_MISFITS, elapsed
from driftline.models.general.seasonal import anomaly_rules, familiarity, regression, timing
from driftline.models.general.seasonal.anomaly_rules import CLEAR, GATE, MOST_SHIFTS
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import fill

UNTIMED = 1

UNSURE = math.sqrt(1000) / 6  # so many times `outlier_limit` is an outlier even while the scale is unsure
MOST_ONSETS = 10.0  # with more anomalies in about a period, it is the noise that has grown
ONSET_SHARE = 0.03  # of its part's evidence, which the first reading of an anomaly replaces
LONGEST_UNREST = 3.0  # patiences; with anomalies for that long, the pattern itself is wrong
LONGEST_GAP = 10.0  # memories; a longer gap can make nothing more uncertain that matters
LARGEST_PERSISTENCE = 0.995
LARGEST_NOISE = 100.0  # in shocks: a larger u says nothing of the persistence
FIRST_CYCLE_TRUST = 0.1
SHORTEST_MEMORY = 200.0  # readings, for the scales and the persistence
FIRST_READINGS = 20  # are not judged; if they are all alike, the feed is at rest

# Scales are kept for each part of the shortest period, and last for the whole of it.
BINS = 24
HEARD, ANSWERED = 1, 2  # an echo; when it has passed, the pattern is learned afresh
POOLING = 10.0  # the whole counts in a part as so many readings


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    y, mean, cov, plan, dt = reading.value, state.mean, state.cov, work.plan, tick.dt
    spacing, out.spacing = 1.0, c.spacing
    if c.learns_step:
        if tick.time == tick.step:  # as it is for a reading with no time
            return UNTIMED
        dt = elapsed(state.pace, tick.time, tick.first)
        if not state.pace.spacing:
            return OK
        spacing = out.spacing = state.pace.spacing
    if not state.feed.count and math.isnan(y):
        return OK
    timing.fill_plan(c, spacing, plan)
    phi = state.persistence if math.isnan(c.persistence) else c.persistence
    harmonic.fill_wander(plan.frequencies, phi, plan.trend_memory, plan.memory, work.q)
    for i in range(WAVES, len(plan.prior)):
        work.q[i] = work.q[i] if plan.prior[i] > 0 else 0.0
    if not regression.prepare(c, state, work, covariates_of(reading)) and state.feed.count:
        y = math.nan
    forgets = state.echo == HEARD and not (state.run or math.isnan(y))
    if forgets:
        _forget_pattern(state)
        _start(c, state, work, reading, phi)
    elif not state.feed.changes and state.feed.count >= FIRST_READINGS:
        if not anomaly_rules.at_rest(plan, state, y, dt, out):
            _start(c, state, work, reading, phi)
            state.feed.changes = int(state.shifts > MOST_SHIFTS)
    elif state.feed.changes or (state.feed.count and y != state.feed.last):
        _pass_time(plan, state, dt - timing.clock_change(c, out.spacing, tick.time, -dt))
        noise = mean[NOISE]
        harmonic.predict(mean, cov, work.q, phi, min(dt, LONGEST_GAP * plan.memory))
        _observe(c, state, work, y, dt, phi, noise, out)
    else:  # a feed that has not moved teaches nothing, so its first cycle has not begun
        _start(c, state, work, reading, phi)
    if state.unrest > LONGEST_UNREST * plan.patience and _is_roughly_right(plan, state):
        _reopen(plan, state)
    sound = math.isfinite(mean[TREND] + cov[TREND, TREND] + state.errors[BINS].squares)
    wrong = state.unrest > LONGEST_UNREST * plan.patience or state.pace.count >= MOST_MISFITS
    if not sound or wrong or monitor.began_wildly(state.feed):
        return BROKEN
    _publish(c, state, work, tick, phi, out)
    return RESTARTED if forgets else OK


@kernel
def _pass_time(plan: Record, state: Record, steps: float) -> None:
    """`t` is on the wall clock, so it may go back."""
    for misses in (state.usual_gaps, state.usual_errors):
        familiarity.clear(plan, misses, state.t, state.t + steps)
    state.t += steps


@kernel
def _start(c: Record, state: Record, work: Record, reading: Record, phi: float) -> None:
    y = reading.value
    regression.begin(state, covariates_of(reading))
    regression.prepare(c, state, work, covariates_of(reading))
    for i in range(len(state.mean)):
        fill(state.cov[i], 0.0)
        state.cov[i, i] = work.plan.prior[i] if i < len(work.plan.prior) else 0.0
    _forget_noise(state, phi)
    harmonic.fill_row(work.plan.frequencies, state.t, work.row)
    monitor.watch(c, state.feed, y)
    _attribute(state, work, y, TREND)


@kernel
def _observe(
    c: Record, state: Record, work: Record, y: float, dt: float, phi: float, noise: float, out: Record
) -> None:
    """Score y, learn the scales from it, and take the Kalman update. `noise` is u a reading ago."""
    mean, cov, plan, part = state.mean, state.cov, work.plan, _part(work.plan, state.t)
    harmonic.fill_row(plan.frequencies, state.t, work.row)
    work.row[TREND] = 1.0
    out.expected, doubt = harmonic.project(mean, cov, work.row, work.spread)
    forecast, variance = harmonic.include(NOISE, mean, cov, work.spread, out.expected, doubt)
    width = 1 + doubt * (1 - phi * phi)  # the variance of a departure, over that of u
    usual_gap, gap_dof = _local(state.departures, part, 1 - phi * phi, state.rounding)
    out.expected_sd, out.shifted = math.sqrt(width * scale.widened(usual_gap, gap_dof)), 0.0
    if math.isnan(y):
        return
    error, gap = y - forecast, y - out.expected
    usual, dof = _local(state.errors, part, 1.0, state.rounding)
    surprise = departure = math.nan
    if usual > 0 and usual_gap > 0:
        out.loglik, out.residual = scale.score(error, variance * usual, dof)
        z = scale.score(gap, width * usual_gap, gap_dof)[1]
        if state.far * z > 0 or state.run * z > 0:  # a long tail excuses only a lone reading
            departure = abs(z)
        else:
            departure = anomaly_rules.temper(c, state.departure_tails, z)
        surprise, state.far = anomaly_rules.temper(c, state.error_tails, out.residual), z * (abs(z) > GATE)
    novelty = familiarity.excuse(plan, state.usual_gaps, state.t, gap, departure)
    if state.feed.count >= FIRST_READINGS:
        out.departure = novelty
        out.surprise = familiarity.excuse(plan, state.usual_errors, state.t, error, surprise)
    if abs(state.run) < plan.shortest / 2:  # or one long anomaly would come to excuse itself
        familiarity.note(plan, state.usual_gaps, state.t, gap)
        familiarity.note(plan, state.usual_errors, state.t, error)
    # On the first pass there is no pattern to depart from, so only a lone spike is set aside.
    knows = state.t > plan.shortest
    was_out = state.run != 0
    begins = _time_anomaly(plan, state, departure * knows, gap, min(dt, plan.patience / 4))
    if state.run and not state.echo:
        state.echo = HEARD if anomaly_rules.is_echo(plan, state, gap) and novelty > GATE else 0
    wild = is_outlier(c, surprise) or is_outlier(c, error, UNSURE * math.sqrt(variance * usual))
    state.wild = extend(state.wild, wild)
    teaches, memory = monitor.watch(c, state.feed, y), max(plan.memory, SHORTEST_MEMORY)
    if teaches or state.shifts > MOST_SHIFTS:  # a square wave repeats itself without being stuck
        # A long anomaly counts for little more than a short one, once it is known what is usual.
        weight = 1 / max(abs(state.run), 1.0) ** 2 if state.t > 2 * plan.longest else 1.0
        # In their first cycle the waves can follow anything, so departures look too small.
        trust = 1.0 if state.t > plan.longest else FIRST_CYCLE_TRUST
        _learn(state.errors, part, error * error / variance, usual, weight / variance, memory)
        _learn(state.departures, part, gap * gap / width, usual_gap, trust * weight / width, memory)
        if begins:
            _habituate(state.departures[part], gap * gap / width, usual_gap)
        if state.wild == 1 and (begins or not state.run):
            _habituate(state.errors[part], error * error / variance, usual)
        if not (wild or was_out or state.run) and abs(noise) < LARGEST_NOISE * math.sqrt(usual):
            _learn_persistence(
                state, noise / math.sqrt(usual * variance), out.residual, trust * weight, memory
            )
    if abs(state.run) >= plan.patience:
        state.run, out.shifted = 0.0, 1.0
        _forget_noise(state, phi)
        if state.unrest > 1.5 * plan.patience:  # a second new level straight after the first is a new slope
            cov[SLOPE, SLOPE] += plan.prior[SLOPE]
            mean[SLOPE] += gap / plan.patience
        _attribute(state, work, y, TREND)
    elif was_out and not state.run:  # u held the anomaly, and its fall is no news of the pattern
        _attribute(state, work, y, NOISE)
    elif not (state.run or state.wild) or not (knows or state.wild == 1):
        kalman.correct(mean, cov, work.spread, error / variance, 1 / variance)
    elif state.wild != 1:  # a lone spike is not even followed
        _attribute(state, work, y, NOISE)


@kernel
def _forget_pattern(state: Record) -> None:
    """Done only once, or a spike too sharp for the waves would stop a key from ever learning."""
    fill(state.mean, 0.0)
    for part in range(len(state.usual_gaps)):
        fill(state.usual_gaps[part], 0.0)
        fill(state.usual_errors[part], 0.0)
    _fade_scales(state, 0.0)
    state.t = state.run = state.unrest = state.wild = state.persistence = state.information = 0.0
    state.feed.count, state.echo = 0, ANSWERED


@kernel
def _is_roughly_right(plan: Record, state: Record) -> bool:
    """Whether the pattern's swing is larger than every recent miss."""
    power = 0.0
    for i in range(WAVES, len(plan.prior)):
        power += state.mean[i] ** 2
    return familiarity.largest(state.usual_gaps) ** 2 < power


@kernel
def _reopen(plan: Record, state: Record) -> None:
    """Intervention (West and Harrison 1997): keep a pattern that has begun to drift, but doubt it afresh."""
    for i in range(len(plan.prior)):
        state.cov[i, i] += plan.prior[i]
    _fade_scales(state, 1.0)
    state.unrest = 0.0


@kernel
def _fade_scales(state: Record, dof: float) -> None:
    for part in range(BINS + 1):
        for scales in (state.errors, state.departures):
            scale.fade(scales[part], dof * POOLING if part == BINS else dof)


@kernel
def _time_anomaly(plan: Record, state: Record, departure: float, gap: float, dt: float) -> bool:
    """`run` is how long the reading has been out on one side, with that sign. `unrest` counts both.

    Says whether an anomaly begins here.
    """
    lasts = state.run * gap > 0 and departure > CLEAR
    begins = departure > GATE and not lasts
    elapsed = math.copysign(max(dt, 1e-3), gap)
    state.run = state.run + elapsed if lasts else elapsed if begins else 0.0
    state.onsets = state.onsets * math.exp(-dt / plan.shortest) + begins
    if state.onsets > MOST_ONSETS:
        state.onsets = 0.0
        _fade_scales(state, 1.0)
    state.unrest = max(state.unrest + (dt if state.run else -dt / 2), 0.0)
    return begins


@kernel
def _attribute(state: Record, work: Record, y: float, i: int) -> None:
    """Put all of the reading's error down to state i."""
    work.row[NOISE] = work.row[TREND] = 1.0
    kalman.diffuse_update(state.mean, state.cov, work.row, 0.0, y, i, work.spread)


@kernel
def _forget_noise(state: Record, phi: float) -> None:
    kalman.forget(state.mean, state.cov, NOISE)
    state.cov[NOISE, NOISE] = 1 / (1 - phi * phi)


@kernel
def _part(plan: Record, t: float) -> int:
    return int((t + 0.25) / plan.shortest % 1 * BINS) % BINS  # the quarter step allows for jitter


@kernel
def _local(scales: Array, part: int, worth: float, least: float) -> tuple[float, float]:
    """The squared scale in one part of the period, and its degrees of freedom if a reading is `worth` one."""
    own, whole = scales[part], scales[BINS]
    square = (own.squares + POOLING * scale.variance(whole)) / (own.dof + POOLING)
    return max(square, least), max(min(worth * whole.dof, 2 * (own.dof + POOLING)), 1.0)


@kernel
def _learn(scales: Array, part: int, square: float, usual: float, weight: float, memory: float) -> None:
    scale.learn(scales[part], square, usual, weight, max(memory / BINS, 3 * POOLING))
    scale.learn(scales[BINS], square, usual, weight, memory)


@kernel
def _habituate(own: Record, square: float, usual: float) -> None:
    """Give an onset extra weight, so that a spike at the same time in every cycle stops being news."""
    scale.learn(own, square, usual, own.dof * ONSET_SHARE, own.dof + 1)


@kernel
def _learn_persistence(state: Record, noise: float, residual: float, weight: float, memory: float) -> None:
    """Recursive least squares: move φ until the last u says nothing of the next error."""
    state.information += weight * (noise * noise - state.information / memory)
    moved = state.persistence + weight * noise * residual / (state.information + 1)
    state.persistence = min(max(moved, 0.0), LARGEST_PERSISTENCE)


@kernel
def _publish(c: Record, state: Record, work: Record, tick: Tick, phi: float, out: Record) -> None:
    """The forecast takes the covariates to stay as they are, in work.row."""
    mean, cov, row, q, h = state.mean, state.cov, work.row, work.q, c.horizon
    waves_end = len(work.plan.prior)
    out.slope, out.persistence, out.seasonal = mean[SLOPE], phi, 0.0
    out.trend, doubt = regression.trend(state, waves_end)
    whole = state.errors[BINS]
    out.trend_sd = math.sqrt(doubt * scale.widened(scale.variance(whole), whole.dof))
    left, gained = harmonic.noise_over(phi, h)
    gained += q[TREND] * h + q[SLOPE] * h**3 / 3
    fill(out.amplitude, 0.0)
    for i in range(WAVES, waves_end):
        out.seasonal += row[i] * mean[i]
        out.amplitude[c.owners[work.plan.calendar, (i - WAVES) // 2]] += mean[i] * mean[i]
    for k in range(len(out.amplitude)):
        out.amplitude[k] = math.sqrt(out.amplitude[k])
    for i in range(waves_end, len(mean)):
        as_numbers(out)[c.first_effect + i - waves_end] = mean[i] if cov[i, i] else math.nan
    then = state.t + h + timing.clock_change(c, out.spacing, tick.time, h)
    harmonic.fill_row(work.plan.frequencies, then, row)
    for i in range(WAVES, len(mean)):
        gained += row[i] * row[i] * q[i] * h
    row[NOISE], row[TREND], row[SLOPE] = left, 1.0, h
    out.forecast, variance = harmonic.project(mean, cov, row, work.spread)
    usual, dof = _local(state.errors, _part(work.plan, then), 1.0, state.rounding)
    out.forecast_sd = math.sqrt((variance + gained) * scale.widened(usual, dof))
