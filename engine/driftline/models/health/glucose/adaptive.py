"""The default variant's step: tracker, then calibration if the signal is a current, then forecaster."""

import math

from driftline.declare import OK, Tick
from driftline.filters.gaussian import kalman
from driftline.models.health.glucose import calibration, feed, forecaster, tracker
from driftline.models.health.glucose.calibration import POWER
from driftline.numerics.distributions import normal_cdf
from driftline.numerics.jit import Record, kernel
from driftline.numerics.matrices import dot, quadratic_form

AUTO, CALIBRATED, RAW = range(3)
MODES = {"auto": AUTO, "calibrated": CALIBRATED, "raw": RAW}
STALE = 60.0  # minutes of silence after which there is no estimate
MOVING = 1.0  # mg/dL a minute that count as rising or falling

STATE = {
    "feed": feed.FEED,
    "tracker": tracker.TRACKER,
    "calibration": calibration.CALIBRATION,
    "forecaster": forecaster.FORECASTER,
    "has_glucose": "i8",
    "held_stick": "f8",
    "held_at": "f8",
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
    if reading.flag < 0 and not reading.glucose < c.sensor_min:
        return float(c.sensor_min)
    if reading.flag > 0 and math.isnan(reading.glucose):
        return float(c.sensor_max)
    return float(reading.glucose)


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    device = _device_glucose(c, reading)
    raw = c.mode == RAW or (c.mode == AUTO and not state.has_glucose and math.isnan(device))
    status, signal, stick = feed.screen(
        c, state.feed, reading.isig if raw else device, raw, reading.fingerstick
    )
    if status != OK:
        return status
    if tick.first:
        calibration.start(state.calibration)
        forecaster.start(c, state.forecaster)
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
    change = feed.advance(c, state.feed, tick, signal, label)
    calibration.predict(state.calibration, minutes)
    if change != feed.SAME_SENSOR:
        calibration.replace_sensor(state.calibration, change)
    lost = silent > STALE or change != feed.SAME_SENSOR
    if not lost:
        tracker.predict(state.tracker, minutes, work.tracker)
    if math.isnan(signal):
        return
    y = math.log(signal if raw else signal * c.unit)
    if lost:
        tracker.restart(state.tracker, y)
        forecaster.break_history(state.forecaster)
        return
    side = 0.0 if raw else -1.0 if signal == c.sensor_min else 1.0 if signal == c.sensor_max else 0.0
    if side == 0:
        out.residual = tracker.residual(state.tracker, y)
    loglik = tracker.update(c, state.tracker, y, side, silent > 0, work.tracker)
    out.loglik = loglik if side != 0 else loglik - math.log(signal)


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
    value = out.glucose if raw else signal * c.unit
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
