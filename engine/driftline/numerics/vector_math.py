"""Double-precision exp, log and lgamma with no library call, so that an author's loops vectorise.

`SWAPS` puts them in the place of those in `math` and numpy. They are good to about 1e-12.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np
from numpy import float64 as f64
from numpy import int64 as i64

from driftline.numerics.distributions import LOG_2PI
from driftline.numerics.jit import inline_kernel

LN2 = math.log(2)
ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves k, with an exponent's bias, in the lowest bits
SQRT_HALF_BITS = int(f64(math.sqrt(0.5)).view(np.int64))
COSH_SERIES, SINH_SERIES = (np.array([1 / math.factorial(k) for k in range(top, -1, -2)]) for top in (10, 9))
ATANH_SERIES = 2 / np.arange(17.0, 0, -2)
STIRLING_SERIES = np.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])
STIRLING_FROM = 8


@inline_kernel
def _horner(coefficients: Any, x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return float(total)


@inline_kernel
def exp(x: float) -> float:
    """As `elementary.exp32`: 2^k·exp(r), with |r| ≤ ln 2 / 2. 2^k ends as 0 or infinity."""
    inside = -709.0 if x < -709.0 else f64(x)  # in this order, NaN passes through
    inside = 709.7 if inside > 709.7 else inside
    shifted = f64(inside * (1 / LN2) + ROUNDER)
    r = inside - (shifted - ROUNDER) * LN2
    near_one = _horner(COSH_SERIES, r * r) + r * _horner(SINH_SERIES, r * r)  # two short chains, side by side
    return float(near_one * i64(shifted.view(np.int64) << 52).view(np.float64))


@inline_kernel
def log(x: float) -> float:
    """As `elementary.log32`: k·ln 2 + 2·atanh((m − 1)/(m + 1)), for x = 2^k·m."""
    bits = f64(x).view(np.int64)
    k = (bits - SQRT_HALF_BITS) >> 52
    m = i64(bits - (k << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    result = f64(np.int32(k)) * LN2 + s * _horner(ATANH_SERIES, s * s)
    return float(result if 0 < x < math.inf else -math.inf if x == 0 else math.nan if x < 0 else f64(x))


@inline_kernel
def lgamma(x: float) -> float:
    """Stirling's series, after Γ(x) = Γ(x + 8)/(x(x + 1)…(x + 7)) for a small x. Infinite for x ≤ 0."""
    rising = 1.0
    for k in range(STIRLING_FROM):
        rising *= x + k
    z, rising = (x + 0.0, 1.0) if x > STIRLING_FROM else (x + float(STIRLING_FROM), rising)
    result = (z - 0.5) * log(z) - z + 0.5 * LOG_2PI + _horner(STIRLING_SERIES, 1 / (z * z)) / z - log(rising)
    return math.inf if x <= 0 else result


SWAPS: dict[int, Any] = {
    id(math.exp): exp,
    id(math.log): log,
    id(math.lgamma): lgamma,
    id(np.exp): exp,
    id(np.log): log,
}
for _module in (math, np):
    _twin = SWAPS[id(_module)] = ModuleType(f"vector_{_module.__name__}")
    vars(_twin).update(
        {name: SWAPS.get(id(each), each) for name, each in vars(_module).items() if name[0] != "_"}
    )
