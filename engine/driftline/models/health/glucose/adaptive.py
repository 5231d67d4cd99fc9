"""The default variant's step: sources, tracker, calibration if the signal is a current, then forecaster."""

import math

from driftline.declare import OK, Tick
from driftline.filters.gaussian import kalman
from driftline.models.health.glucose import calibration, features, feed, forecaster, sources, tracker
from driftline.models.health.glucose.calibration import POWER
from driftline.models.health.glucose.feed import STALE
from driftline.numerics.distributions import normal_cdf
from driftline.numerics.jit import Record, kernel
from driftline.numerics.matrices import dot, quadratic_form

AUTO, CALIBRATED, RAW = range(3)
MODES = {"auto": AUTO, "calibrated": CALIBRATED, "raw": RAW}
MOVING = 1.0  # mg/dL a minute that count as rising or falling
ROUNDING = 0.5  # mg/dL by which a sensor's limit differs from one unit to the other
NEAR_FLOOR = 80.0  # mg/dL, from where a sensor's next word may well be `Low`
INSTANT = 0.1  # minutes
MOST_MMOL = 27.8  # that any sensor shows

STATE = {
    "feed": feed.FEED,
    "tracker": tracker.TRACKER,
    "calibration": calibration.CALIBRATION,
    "forecaster": forecaster.FORECASTER,
    "has_glucose": "i8",
    "held_stick": "f8",
    "held_at": "f8",
    "sources": sources.SOURCES,
    "overlap_until": "f8",  # a change of label before then is another sensor's turn, not a new sensor
    "gap": ("f8", (2,)),  # when the latest long silence began and ended
    "is_censored": "i8",  # the latest reading was at a limit
    "stretch": "i8",  # goes up whenever the tracker loses its past
}
WORK = {
    "tracker": tracker.WORK,
    "forecaster": forecaster.WORK,
    "kalman": kalman.workspace(calibration.SIZE),
    "h": ("f8", (calibration.SIZE,)),
}


@kernel
def _device_glucose(c: Record, reading: Record) -> float:
    """A flag stands for the sensor's limit, unless the number beside it is further out."""
    if reading.flag == feed.UNSURE or (reading.flag < 0 and not reading.glucose < c.sensor_min):
        return float(c.sensor_min)
    if reading.flag > 0 and math.isnan(reading.glucose):
        return float(c.sensor_max)
    return float(reading.glucose)


@kernel
def _may_be_low(c: Record, state: Record, value: float, minutes: float) -> bool:
    """Whether the last reading, falling as it was and by at least MOVING, could now be near the floor."""
    if state.feed.reading == 0:
        return not value * c.unit <= MOST_MMOL
    rate = state.feed.reading * state.tracker.members[state.tracker.best].mean[1]
    return bool(state.feed.reading + min(rate, -MOVING) * (feed.silence(state.feed) + minutes) < NEAR_FLOOR)


@kernel
def _side(c: Record, signal: float) -> float:
    """−1 at the sensor's floor, 1 at its ceiling, and otherwise 0."""
    at_floor = abs(signal - c.sensor_min) * c.unit < ROUNDING
    return -1.0 if at_floor else 1.0 if abs(signal - c.sensor_max) * c.unit < ROUNDING else 0.0


@kernel
def backfill(c: Record, state: Record, reading: Record, steps_ago: float) -> bool:
    """Put a late reading from the device into the history from which the next forecasts are made.

    Only one that falls in a gap is taken, so that a resent reading or a clock set back is still reported.
    """
    signal, time = _device_glucose(c, reading), state.feed.clock - steps_ago * c.step_minutes
    if not (c.backfill and state.has_glucose and time < state.feed.heard) or math.isnan(signal):
        return False
    if reading.flag == feed.UNSURE or feed.check_glucose(c, state.feed, signal) != OK:
        return False
    is_recent = state.feed.heard - time <= features.LAGS[-1] + feed.FRESH
    is_kept = is_recent and features.insert(state.forecaster.history, time, signal * c.unit)
    return bool(is_kept or state.gap[0] + INSTANT < time < state.gap[1] - INSTANT)


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    device = _device_glucose(c, reading)
    raw = c.mode == RAW or (c.mode == AUTO and not state.has_glucose and math.isnan(device))
    status, signal, stick = feed.screen(
        c, state.feed, reading.isig if raw else device, raw, reading.fingerstick
    )
    if status != OK:
        return status
    is_unsure = reading.flag == feed.UNSURE and not (raw or stick < c.urgent_low)
    if is_unsure and not _may_be_low(c, state, reading.glucose, tick.dt * c.step_minutes):
        return feed.ERROR_CODE
    if tick.first:
        calibration.start(state.calibration)
        forecaster.start(c, state.forecaster)
    if not c.learns:
        tracker.forget(state.tracker)
    if tick.first or not (raw or state.has_glucose):
        tracker.forget(state.tracker)
        state.has_glucose, state.feed.has_signal = not raw, 0
    _follow(c, state, work, tick, signal, raw, reading.sensor, out)
    sensed = _estimate(c, state, work, signal, raw, stick * c.unit, out)
    feed.finish(c, state.feed, sensed, stick, out)
    return OK


@kernel
def _follow(
    c: Record, state: Record, work: Record, tick: Tick, signal: float, raw: bool, label: float, out: Record
) -> None:
    """Bring every part up to the present, and give the signal to the tracker."""
    minutes = 0.0 if tick.first else tick.dt * c.step_minutes
    silent = feed.silence(state.feed) + minutes
    if not raw and state.feed.has_label and abs(label - state.feed.label) > 0:
        if state.feed.clock + minutes < state.overlap_until:
            state.feed.label = label
        state.overlap_until = state.feed.clock + minutes + STALE
    change = feed.advance(c, state.feed, tick, signal, label)
    calibration.predict(state.calibration, minutes)
    if change != feed.SAME_SENSOR:
        calibration.replace_sensor(state.calibration, change)
    lost = silent > STALE or change != feed.SAME_SENSOR
    state.stretch += lost
    if not lost:
        tracker.predict(c, state.tracker, minutes, work.tracker)
    if math.isnan(signal):
        return
    if 2 * features.SPACING < silent < math.inf:
        state.gap[0], state.gap[1] = state.feed.clock - silent, state.feed.clock
    side, y = 0.0 if raw else _side(c, signal), math.log(signal)
    state.is_censored = side != 0
    if not raw:
        rate = state.sources.value * state.tracker.members[state.tracker.best].mean[1]
        y = math.log(sources.align(state.sources, state.feed.clock, signal * c.unit, rate, side == 0))
    if lost:
        tracker.restart(c, state.tracker, y, side)
        forecaster.break_history(state.forecaster)
        return
    if side == 0:
        out.residual = tracker.residual(c, state.tracker, y)
    loglik = tracker.update(c, state.tracker, y, side, silent > 0, work.tracker)
    out.loglik = loglik if side != 0 else loglik - y + (0.0 if raw else math.log(c.unit))


@kernel
def _estimate(
    c: Record, state: Record, work: Record, signal: float, raw: bool, stick: float, out: Record
) -> float:
    """Fill `out` in mg/dL. Returns the sensor's reading as glucose in the user's unit, or NaN."""
    known = feed.silence(state.feed) <= STALE
    member, doubt = state.tracker.members[state.tracker.best], 0.0
    level, variance, power = member.mean[0], member.cov[0, 0] * member.scale, 1.0
    if raw and not math.isnan(stick) and feed.silence(state.feed) > feed.FRESH:
        # Many devices send no current until just after their first calibration.
        state.held_stick, state.held_at = stick, state.feed.clock
    if known and raw:
        level, variance, doubt = _calibrate(c, state, work, stick, out)
        known, power = state.calibration.sticks > 0, state.calibration.mean[POWER]
    if not known:
        out.glucose, out.glucose_sd = stick, stick * calibration.METER_SD
        return math.nan
    out.glucose = _plausible(level)
    out.glucose_sd = out.glucose * math.sqrt(variance)
    if not (raw or math.isnan(stick)):
        out.glucose_before = out.glucose
    out.rate = out.glucose * power * member.mean[1]
    rate_sd = out.glucose * power * math.sqrt(member.cov[1, 1] * member.scale)
    out.regimes[1] = normal_cdf((out.rate - MOVING) / rate_sd)
    out.regimes[2] = normal_cdf((-out.rate - MOVING) / rate_sd)
    out.regimes[0] = max(1 - out.regimes[1] - out.regimes[2], 0.0)
    if math.isnan(signal):
        return math.nan
    value = out.glucose if raw else state.sources.value
    doubt += state.sources.spread / value**2
    forecaster.observe(c, state.forecaster, state.feed.clock, value, work.forecaster)
    forecaster.publish(c, state.forecaster, work.forecaster.latest, doubt, out)
    return float(value / c.unit if raw else signal)


@kernel
def _plausible(level: float) -> float:
    return min(max(math.exp(level), feed.LOWEST), feed.HIGHEST)


@kernel
def _calibrate(
    c: Record, state: Record, work: Record, stick: float, out: Record
) -> tuple[float, float, float]:
    """Use any fingerstick. Returns log glucose, its variance, and the calibration's part of that."""
    member, fit = state.tracker.members[state.tracker.best], state.calibration
    out.sensor_age = feed.sensor_age(state.feed)
    calibration.describe(member.mean[0], member.mean[1], out.sensor_age, work.h)
    power, lag = fit.mean[POWER], fit.mean[calibration.LAG]
    noise = member.scale * (
        power**2 * member.cov[0, 0] + 2 * power * lag * member.cov[0, 1] + lag**2 * member.cov[1, 1]
    )
    fresh, held_for = feed.silence(state.feed) <= feed.FRESH, state.feed.clock - state.held_at
    if fresh and state.held_stick > 0:
        if held_for <= feed.FRESH:
            _recalibrate(state, work, state.held_stick, noise + (tracker.RATE_SD * held_for) ** 2)
        state.held_stick = 0.0
    if not math.isnan(stick):
        calibrated = fit.sticks > 0
        out.glucose_before = _plausible(dot(work.h, fit.mean)) if calibrated else math.nan
        if fresh:
            loglik = _recalibrate(state, work, stick, noise) - math.log(stick / c.unit)
            if calibrated:
                out.loglik = loglik if math.isnan(out.loglik) else out.loglik + loglik
    doubt = quadratic_form(work.h, fit.cov)
    return dot(work.h, fit.mean), doubt + noise, doubt


@kernel
def _recalibrate(state: Record, work: Record, stick: float, noise: float) -> float:
    before = _plausible(dot(work.h, state.calibration.mean))
    loglik = calibration.update(state.calibration, work.h, stick, noise, work.kalman)
    forecaster.rescale(state.forecaster, _plausible(dot(work.h, state.calibration.mean)) / before)
    return loglik
