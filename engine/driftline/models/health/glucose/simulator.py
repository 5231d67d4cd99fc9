"""Simulated people and sensors, in mg/dL and nA. Each function returns (readings, true glucose)."""

import math

import numpy as np

from driftline.filters.discrete.belief import stationary
from driftline.filters.gaussian.system import autoregression
from driftline.models.health.glucose import calibration, regimes, tracker
from driftline.models.health.glucose.feed import DAY
from driftline.numerics.jit import Array

Feed = tuple[dict[str, Array], Array]

TYPICAL, PULL = 130.0, 3e-4  # log glucose swings about TYPICAL with a period of about six hours
SENSOR_NOISE = 0.015
WEAR = 3 * DAY
STICK_MINUTES = (15, 75, 180, *range(360, int(WEAR), 240))  # after a sensor goes in


def _wander(steps: int, minutes: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Log glucose and its rate: the tracker's dynamics, with a pull back to the typical level."""
    from scipy.linalg import expm

    f = expm(np.array([[0, 1], [-PULL, -1 / tracker.DAMPING]]) * minutes)
    settled = np.diag([1 / PULL, 1]) * (0.8 * tracker.RATE_SD) ** 2
    states = rng.multivariate_normal([0, 0], settled - f @ settled @ f.T, steps)
    for t in range(1, steps):
        states[t] += f @ states[t - 1]
    return states[:, 0] + math.log(TYPICAL), states[:, 1]


def _schedule(steps: int, minutes: float) -> tuple[Array, Array, Array]:
    """Each step's sensor number, that sensor's age in days, and whether a finger is pricked."""
    sensor, age = np.divmod(np.arange(steps) * minutes, WEAR)
    due = np.searchsorted(STICK_MINUTES, age, "right")
    return sensor.astype(int), age / DAY, np.diff(due, prepend=0) > 0


def calibrated(steps: int, minutes: float, rng: np.random.Generator) -> Feed:
    glucose = np.exp(_wander(steps, minutes, rng)[0])
    return {"glucose": glucose * np.exp(rng.normal(0, SENSOR_NOISE, steps))}, glucose


def raw(steps: int, minutes: float, rng: np.random.Generator) -> Feed:
    """Tissue glucose seen through a decaying sensor, and blood glucose that runs ahead of it."""
    tissue, rate = _wander(steps, minutes, rng)
    sensor, age, pricked = _schedule(steps, minutes)
    _, decay, power, lag, _ = rng.normal(calibration.PRIOR_MEAN, calibration.PRIOR_SD)
    gain = math.log(TYPICAL) + rng.normal(0, 0.18, steps)[sensor]
    gain += np.cumsum(rng.normal(0, calibration.GAIN_WALK * math.sqrt(minutes / DAY), steps))
    kept = math.exp(-minutes / calibration.MISMATCH_MINUTES)
    mismatch = rng.normal(0, calibration.PRIOR_SD[calibration.MISMATCH], steps)
    mismatch[1:] *= math.sqrt(1 - kept**2)
    glucose = np.exp(tissue + lag * rate / power + autoregression(kept, mismatch))
    current = (tissue - gain - decay * age) / power + rng.normal(0, SENSOR_NOISE, steps)
    sticks = glucose * np.exp(rng.normal(0, calibration.METER_SD, steps))
    return _raw_feed(calibration.TYPICAL_CURRENT * np.exp(current), sticks, pricked, sensor), glucose


def thesis(table: regimes.Table, steps: int, rng: np.random.Generator) -> Feed:
    """Model (5.4) or (5.7), floored at 40 mg/dL: as printed, glucose can turn negative."""
    sensor, age, pricked = _schedule(steps, regimes.STEP)
    leave = 1 - np.array(table.stay)
    chain = np.diag(table.stay) + np.roll(np.diag(leave), 1, axis=1)
    regime = rng.choice(regimes.REGIMES, p=stationary(chain))
    glucose, level = np.zeros(steps), regimes.CENTRE
    for t in range(steps):
        regime = (regime + (rng.random() < leave[regime])) % regimes.REGIMES
        move = rng.normal(table.mu[regime], math.sqrt(table.state_var[regime]))
        glucose[t] = level = max(table.beta * level + move, 40.0)
    sensitivity = table.alpha0 + table.alpha1 * age * DAY / regimes.STEP
    current = rng.normal(sensitivity * glucose, math.sqrt(table.current_var)).clip(0.5)
    return _raw_feed(current, rng.normal(glucose, math.sqrt(table.stick_var)), pricked, sensor), glucose


def _raw_feed(current: Array, sticks: Array, pricked: Array, sensor: Array) -> dict[str, Array]:
    return {"isig": current, "fingerstick": np.where(pricked, sticks, np.nan), "sensor": sensor + 1.0}
