"""Single-precision exp, log, sine and cosine without branches or library calls.

A call into libm keeps a loop scalar. These are short polynomials after a range reduction, so
particle loops that use them vectorise. Each is good to a few parts in ten million.
"""

import math
from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from driftline.numerics.jit import Array, inline_kernel, kernel

Float = Any  # a float32 or float64 scalar

LOG2_E = f32(1 / math.log(2))
LN2 = f32(math.log(2))
LN2_HIGH = f32(355 / 512)  # few enough bits that k·LN2_HIGH is exact
LN2_LOW = f32(math.log(2) - 355 / 512)
SQRT_HALF_BITS = int(f32(math.sqrt(0.5)).view(np.int32))
ROUNDER = f32(1.5 * 2**23)  # adding it leaves no room for a fraction
ONE = f32(1)
HALF = f32(0.5)


@inline_kernel
def clamp(x: Float, low: Float, high: Float) -> Float:
    """x limited to [low, high]; NaN gives `low`."""
    x = x if x > low else low
    return x if x < high else high


@inline_kernel
def exp32(x: Float) -> Float:
    """exp(x), with x clamped to ±80: never 0, denormal or infinite."""
    return exp32_within(clamp(x, f32(-80), f32(80)))


@inline_kernel
def exp32_within(x: Float) -> Float:
    """exp(x) = 2^k · exp(r), |r| ≤ ln 2 / 2, for x known to be within ±80."""
    shifted = f32(x * LOG2_E + ROUNDER)  # k is now in its lowest bits
    k = shifted - ROUNDER
    r = x - k * LN2_HIGH - k * LN2_LOW
    tail = f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))
    near_one = ONE + r * (ONE + r * (HALF + r * tail))
    return i32(f32(near_one).view(np.int32) + (f32(shifted).view(np.int32) << 23)).view(np.float32)


@inline_kernel
def log32(x: Float) -> Float:
    """log(x) = k·ln 2 + 2·atanh((m − 1)/(m + 1)), for x = 2^k·m > 0 with √½ ≤ m < √2."""
    bits = f32(x).view(np.int32)
    k = i32(i32(bits - SQRT_HALF_BITS) >> 23)
    m = i32(bits - (k << 23)).view(np.float32)
    s = (m - ONE) / (m + ONE)
    z = s * s
    return f32(k) * LN2 + s * (f32(2) + z * (f32(2 / 3) + z * (f32(2 / 5) + z * f32(2 / 7))))


@inline_kernel
def tanh32(x: Float) -> Float:
    return ONE - f32(2) / (exp32(x + x) + ONE)


@inline_kernel
def atanh32(x: Float) -> Float:
    return HALF * log32((ONE + x) / (ONE - x))


@inline_kernel
def sincos32(x: Float) -> tuple[Float, Float]:
    """(sin x, cos x) for |x| ≤ π/2, by Taylor series."""
    z = x * x
    sin_tail = f32(-1 / 5040) + z * (f32(1 / 362880) + z * f32(-1 / 39916800))
    cos_tail = f32(-1 / 720) + z * (f32(1 / 40320) + z * f32(-1 / 3628800))
    sin = x * (ONE + z * (f32(-1 / 6) + z * (f32(1 / 120) + z * sin_tail)))
    return sin, ONE + z * (-HALF + z * (f32(1 / 24) + z * cos_tail))


@inline_kernel
def _flip_if_negative(bits: Any) -> Any:
    return i32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@kernel
def max32(values: Array) -> Float:
    """The largest of values (n,) float32, compared as integers: a float maximum does not vectorise."""
    best = i32(-(2**31))
    for i in range(len(values)):
        best = max(best, _flip_if_negative(f32(values[i]).view(np.int32)))
    return i32(_flip_if_negative(best)).view(np.float32)


@inline_kernel
def ordered_bits(x: float) -> int:
    """An integer that sorts as the float64 does, for a maximum that vectorises as `max32` does."""
    bits = np.float64(x).view(np.int64)
    return int(bits ^ ((bits >> 63) & (2**63 - 1)))


@inline_kernel
def from_ordered_bits(bits: int) -> float:
    return float(np.int64(bits ^ ((bits >> 63) & (2**63 - 1))).view(np.float64))


@kernel
def add_with_max32(values: Array, more: Array) -> Float:
    """values += more, and `max32` of the result, in one pass."""
    best = i32(-(2**31))
    for i in range(len(values)):
        values[i] += more[i]
        best = max(best, _flip_if_negative(f32(values[i]).view(np.int32)))
    return i32(_flip_if_negative(best)).view(np.float32)
