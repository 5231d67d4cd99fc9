"""Autoregression on departures from a baseline, with weights that a Kalman filter learns and lets drift.

x = baseline + w·(the last three departures, and any further features) + e
"""

import math

import numpy as np

from driftline.filters.gaussian import kalman
from driftline.learning import least_squares
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import dot

RECENT = 3
PRIOR = 0.05  # each weight's variance
LARGEST_SQUARE = 16.0  # in variances; a larger error teaches less
LARGEST_RESPONSE = 3.0


def layout(features: int) -> np.dtype:
    """`reach` is the largest recent departure, and `response` what one shock adds to the last three."""
    vectors = [(name, "f8", (RECENT,)) for name in ("recent", "response")]
    return np.dtype(
        [
            ("weights", "f8", (features,)),
            ("cov", "f8", (features, features)),
            *vectors,
            ("reach", "f8"),
            ("count", "i8"),
        ]
    )


@kernel
def start(ar: Record) -> None:
    least_squares.reset(ar.cov, PRIOR)


@kernel
def predict(ar: Record, features: Array) -> float:
    """The next departure. It stays within reach, or unstable weights would explode in a gap."""
    for i in range(RECENT):
        features[i] = ar.recent[i]
    return float(min(max(dot(ar.weights, features), -2 * ar.reach), 2 * ar.reach))


@kernel
def learn(ar: Record, features: Array, spread: Array, departure: float, noise: float, memory: float) -> None:
    """features (n,) are those that predicted this departure; spread (n,) is scratch."""
    n, error = len(ar.weights), departure - dot(ar.weights, features)
    variance = max(noise + kalman.project(ar.cov, features, spread[:n]), error * error / LARGEST_SQUARE)
    kalman.correct(ar.weights, ar.cov, spread[:n], error / variance, 1 / variance)
    trace = 0.0
    for i in range(n):
        trace += ar.cov[i, i]
    if trace < n * PRIOR:  # or a constant feed would wind it up
        for i in range(n):
            for j in range(n):
                ar.cov[i, j] *= 1 + 1 / memory


@kernel
def observe(ar: Record, departure: float, memory: float) -> None:
    ar.reach = max(ar.reach * (1 - 1 / memory), abs(departure))
    ar.count += 1
    _push(ar.recent, departure)
    ar.response[0], ar.response[1], ar.response[2] = 1.0, 0.0, 0.0


@kernel
def skip(ar: Record, predicted: float) -> float:
    """Take the prediction for a missing departure. Returns the impulse response one step further on."""
    _push(ar.recent, predicted)
    _push(ar.response, min(max(dot(ar.response, ar.weights), -LARGEST_RESPONSE), LARGEST_RESPONSE))
    return float(ar.response[0])


@kernel
def _push(recent: Array, x: float) -> None:
    recent[2], recent[1], recent[0] = recent[1], recent[0], 0.0 if math.isnan(x) else x
