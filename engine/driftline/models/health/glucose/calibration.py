"""From a sensor's current to blood glucose, learned from fingersticks by a Kalman filter.

    log glucose = gain + decay·age + power·log(isig/20 nA) + lag·(rate of log isig) + mismatch

A power above 1 stands in for the current's offset. The lag term is BG = IG + ρ·IG' (Wang 2018,
section 5.5). The gain wanders, and the mismatch between tissue and blood fades within hours.
"""

import math

from driftline.filters.gaussian import kalman
from driftline.models.health.glucose.feed import DAY, DECLARED, LONGEST_WEAR
from driftline.numerics.distributions import normal_logpdf
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import dot, quadratic_form

GAIN, DECAY, POWER, LAG, MISMATCH = range(5)
SIZE = 5
TYPICAL_CURRENT = 20.0  # nA
PRIOR_MEAN = (math.log(140), 0.02, 1.1, 10.0, 0.0)
PRIOR_SD = (1.0, 0.02, 0.15, 5.0, 0.1)
GAIN_WALK = 0.05  # per √day
MISMATCH_MINUTES = 60.0
METER_SD = 0.07
# How far a new sensor's gain may be from the last one's. Many a long silence is only lost signal.
DECLARED_SD, INFERRED_SD = 0.25, 0.1
GATE = 3.0  # a fingerstick further out than this many deviations counts for less

CALIBRATION = layout_of({"mean": ("f8", (SIZE,)), "cov": ("f8", (SIZE, SIZE)), "sticks": "i8"})


@kernel
def start(calibration: Record) -> None:
    for i in range(SIZE):
        calibration.mean[i], calibration.cov[i, i] = PRIOR_MEAN[i], PRIOR_SD[i] ** 2


@kernel
def predict(calibration: Record, minutes: float) -> None:
    kept, cov = math.exp(-minutes / MISMATCH_MINUTES), calibration.cov
    calibration.mean[MISMATCH] *= kept
    for i in range(SIZE):
        cov[i, MISMATCH] *= kept
        cov[MISMATCH, i] *= kept
    cov[MISMATCH, MISMATCH] += PRIOR_SD[MISMATCH] ** 2 * (1 - kept**2)
    cov[GAIN, GAIN] += GAIN_WALK**2 * min(minutes, LONGEST_WEAR) / DAY


@kernel
def replace_sensor(calibration: Record, change: int) -> None:
    calibration.cov[GAIN, GAIN] += (DECLARED_SD if change == DECLARED else INFERRED_SD) ** 2


@kernel
def describe(level: float, rate: float, age: float, h: Array) -> None:
    """h (5,) ← the row for which log glucose = h·mean."""
    h[GAIN], h[DECAY], h[MISMATCH] = 1.0, age, 1.0
    h[POWER], h[LAG] = level - math.log(TYPICAL_CURRENT), rate


@kernel
def update(calibration: Record, h: Array, stick: float, noise: float, work: Record) -> float:
    """Absorb log stick = h·mean + N(0, noise + the meter's), h (5,); returns its log predictive density."""
    error = math.log(stick) - dot(h, calibration.mean)
    total = quadratic_form(h, calibration.cov) + noise + METER_SD**2
    doubt = max(error * error / GATE**2 - total, 0.0)
    # A wild one is a dirty finger or a changed sensor. Blaming both lets a second one settle it.
    calibration.cov[GAIN, GAIN] += doubt
    kalman.update_scalar(
        calibration.mean, calibration.cov, h, METER_SD**2 + noise + doubt, math.log(stick), work
    )
    calibration.mean[POWER] = max(calibration.mean[POWER], 0.0)
    calibration.sticks += 1
    return normal_logpdf(error, total)
