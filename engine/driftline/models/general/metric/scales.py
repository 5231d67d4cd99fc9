"""The two scales on which a key is filtered: its own, and a logarithm that allows 0, asinh(y / knee)."""

import math

import numpy as np

from driftline.numerics.jit import Record, kernel

PLAIN, LOG, VIEWS = 0, 1, 2

SCALES = np.dtype([("unit", "f8"), ("knee", "f8")])  # the unit keeps plain values within single precision


@kernel
def choose(scales: Record, y: float) -> None:
    """From the first value that is not 0. Until then, any choice gives the same."""
    scales.unit = abs(y) or 1.0
    scales.knee = 1.0 if y == np.rint(y) else abs(y) / 100


@kernel
def forward(scales: Record, i: int, y: float) -> float:
    return float(y / scales.unit if i == PLAIN else math.asinh(y / scales.knee))


@kernel
def back(scales: Record, i: int, x: float) -> float:
    return float(x * scales.unit if i == PLAIN else scales.knee * math.sinh(x))


@kernel
def slope(scales: Record, i: int, y: float) -> float:
    """dx/dy."""
    return float(1 / (scales.unit if i == PLAIN else math.hypot(y, scales.knee)))
