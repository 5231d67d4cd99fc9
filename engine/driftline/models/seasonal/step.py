"""One reading: judge it against the pattern and against the forecast, then learn what is safe to."""

import math

from driftline.declare import BROKEN, OK, Tick
from driftline.filters import harmonic, kalman
from driftline.filters.harmonic import NOISE, SLOPE, TREND, WAVES
from driftline.learning import scale
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import fill

GATE, CLEAR = 4.0, 2.0  # the departures at which an anomaly starts and ends
WILD = 6.0  # a surprise that is not learned from
WILD_SQUARE = 1000.0  # in variances: the same, while the scale is too unsure for any surprise
MOST_ONSETS = 10.0  # with more anomalies in about a period, it is the noise that has grown
ONSET_SHARE = 0.03  # of its part's evidence, which the first reading of an anomaly replaces
LONGEST_UNREST = 3.0  # patiences; with anomalies for that long, the pattern itself is wrong
LONGEST_GAP = 10.0  # memories; a longer gap can make nothing more uncertain that matters
LARGEST_PERSISTENCE = 0.995
LARGEST_NOISE = 100.0  # in shocks: a larger u says nothing of the persistence
FIRST_CYCLE_TRUST = 0.1
SHORTEST_MEMORY = 200.0  # readings, for the scales and the persistence

# Scales are kept for each part of the shortest period, and last for the whole of it.
BINS = 24
POOLING = 10.0  # the whole counts in a part as so many readings


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    y, mean, cov = reading.value, state.mean, state.cov
    if not state.feed.count and math.isnan(y):
        return OK
    phi = state.persistence if math.isnan(c.persistence) else c.persistence
    harmonic.fill_wander(c.frequencies, phi, c.trend_memory, c.memory, work.q)
    for i in range(WAVES, len(mean)):
        work.q[i] *= c.prior[i] > 0
    # A feed that has never moved teaches nothing, so its first cycle has not begun.
    moves = 0 < state.feed.count < scale.STUCK_AFTER and y != state.feed.last
    if state.feed.changes or moves or math.isnan(y):
        state.t += tick.dt
        noise = mean[NOISE]
        harmonic.predict(mean, cov, work.q, phi, min(tick.dt, LONGEST_GAP * c.memory))
        _observe(c, state, work, y, tick.dt, phi, noise, out)
    else:
        _start(c, state, work, y, phi)
    sound = math.isfinite(mean[TREND] + cov[TREND, TREND] + state.errors[BINS].squares)
    if not sound or state.unrest > LONGEST_UNREST * c.patience or scale.began_wildly(state.feed):
        return BROKEN
    _publish(c, state, work, phi, out)
    return OK


@kernel
def _start(c: Record, state: Record, work: Record, y: float, phi: float) -> None:
    for i in range(len(state.mean)):
        fill(state.cov[i], 0.0)
        state.cov[i, i] = c.prior[i]
    _forget_noise(state, phi)
    harmonic.fill_row(c.frequencies, state.t, work.row)
    scale.watch(state.feed, y)
    _pin(state, work, y, TREND)


@kernel
def _observe(
    c: Record, state: Record, work: Record, y: float, dt: float, phi: float, noise: float, out: Record
) -> None:
    """`noise` is u as it was a reading ago."""
    mean, cov, part = state.mean, state.cov, _part(c, state.t)
    harmonic.fill_row(c.frequencies, state.t, work.row)
    work.row[TREND] = 1.0
    out.expected, doubt = harmonic.project(mean, cov, work.row, work.spread)
    forecast, variance = harmonic.include(NOISE, mean, cov, work.spread, out.expected, doubt)
    width = 1 + doubt * (1 - phi * phi)  # the variance of a departure, over that of u
    usual_gap, gap_dof = _local(state.departures, part, 1 - phi * phi)
    out.expected_sd, out.shifted = math.sqrt(width * scale.widened(usual_gap, gap_dof)), 0.0
    if math.isnan(y):
        return
    error, gap = y - forecast, y - out.expected
    usual, dof = _local(state.errors, part, 1.0)
    if usual > 0 and usual_gap > 0:
        out.loglik, out.residual = scale.score(error, variance * usual, dof)
        out.surprise, out.departure = abs(out.residual), abs(scale.score(gap, width * usual_gap, gap_dof)[1])
    begins = _time_anomaly(c, state, out.departure, gap, min(dt, c.patience / 4))
    wild = out.surprise > WILD or error * error > WILD_SQUARE * variance * usual
    state.wild = state.wild + 1 if wild else 0
    teaches, memory = scale.watch(state.feed, y), max(c.memory, SHORTEST_MEMORY)
    if teaches:
        # A long anomaly counts for little more than a short one, once it is known what is usual.
        weight = 1 / max(abs(state.run), 1.0) ** 2 if state.t > 2 * c.longest else 1.0
        # In their first cycle the waves can follow anything, so departures look too small.
        trust = 1.0 if state.t > c.longest else FIRST_CYCLE_TRUST
        _learn(state.errors, part, error * error / variance, usual, weight / variance, memory)
        _learn(state.departures, part, gap * gap / width, usual_gap, trust * weight / width, memory)
        if begins:
            _habituate(state.departures[part], gap * gap / width, usual_gap)
        if state.wild == 1 and (begins or not state.run):
            _habituate(state.errors[part], error * error / variance, usual)
        if not wild and abs(noise) < LARGEST_NOISE * math.sqrt(usual):
            _learn_persistence(
                state, noise / math.sqrt(usual * variance), out.residual, trust * weight, memory
            )
    if abs(state.run) >= c.patience:
        state.run, out.shifted = 0.0, 1.0
        _forget_noise(state, phi)
        _pin(state, work, y, TREND)
    elif not (state.run or state.wild):
        harmonic.correct(mean, cov, work.spread, error, variance)
    elif state.wild != 1:  # a lone spike is not even followed
        _pin(state, work, y, NOISE)


@kernel
def _time_anomaly(c: Record, state: Record, departure: float, gap: float, dt: float) -> bool:
    """`run` is how long the reading has been out on one side, with that sign. `unrest` counts both.

    Says whether an anomaly begins here.
    """
    lasts = state.run * gap > 0 and departure > CLEAR
    begins = departure > GATE and not lasts
    state.run = (state.run if lasts else 0.0) + (
        math.copysign(max(dt, 1e-3), gap) if lasts or begins else 0.0
    )
    state.onsets = state.onsets * math.exp(-dt / c.shortest) + begins
    if state.onsets > MOST_ONSETS:
        state.onsets = 0.0
        for part in range(BINS + 1):
            scale.fade(state.errors[part], POOLING if part == BINS else 1.0)
            scale.fade(state.departures[part], POOLING if part == BINS else 1.0)
    state.unrest = max(state.unrest + (dt if state.run else -dt / 2), 0.0)
    return begins


@kernel
def _pin(state: Record, work: Record, y: float, i: int) -> None:
    work.row[NOISE] = work.row[TREND] = 1.0
    kalman.pin(state.mean, state.cov, work.row, 0.0, y, i, work.spread)


@kernel
def _forget_noise(state: Record, phi: float) -> None:
    for i in range(len(state.mean)):
        state.cov[NOISE, i] = state.cov[i, NOISE] = 0.0
    state.mean[NOISE], state.cov[NOISE, NOISE] = 0.0, 1 / (1 - phi * phi)


@kernel
def _part(c: Record, t: float) -> int:
    return int((t + 0.25) / c.shortest % 1 * BINS) % BINS  # the quarter step allows for jitter


@kernel
def _local(scales: Array, part: int, worth: float) -> tuple[float, float]:
    """The squared scale in one part of the period, and its degrees of freedom if a reading is `worth` one."""
    own, whole = scales[part], scales[BINS]
    square = (own.squares + POOLING * scale.variance(whole)) / (own.dof + POOLING)
    return square, max(min(worth * whole.dof, 2 * (own.dof + POOLING)), 1.0)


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
def _publish(c: Record, state: Record, work: Record, phi: float, out: Record) -> None:
    mean, cov, row, q, h = state.mean, state.cov, work.row, work.q, c.horizon
    out.trend, out.slope, out.persistence, out.seasonal = mean[TREND], mean[SLOPE], phi, 0.0
    whole = state.errors[BINS]
    out.trend_sd = math.sqrt(cov[TREND, TREND] * scale.widened(scale.variance(whole), whole.dof))
    left, gained = harmonic.noise_over(phi, h)
    gained += q[TREND] * h + q[SLOPE] * h**3 / 3
    fill(out.amplitude, 0.0)
    for i in range(WAVES, len(mean)):
        out.seasonal += row[i] * mean[i]
        out.amplitude[c.owners[(i - WAVES) // 2]] += mean[i] * mean[i]
    for k in range(len(out.amplitude)):
        out.amplitude[k] = math.sqrt(out.amplitude[k])
    harmonic.fill_row(c.frequencies, state.t + h, row)
    for i in range(WAVES, len(mean)):
        gained += row[i] * row[i] * q[i] * h
    row[NOISE], row[TREND], row[SLOPE] = left, 1.0, h
    out.forecast, variance = harmonic.project(mean, cov, row, work.spread)
    usual, dof = _local(state.errors, _part(c, state.t + h), 1.0)
    out.forecast_sd = math.sqrt((variance + gained) * scale.widened(usual, dof))
