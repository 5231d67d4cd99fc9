"""Statistics of forecasts: the error of a mean score, coverage, and tests of normality."""

import math
from typing import Any

import numpy as np

from driftline.numerics.jit import Array

COVERAGES = (50, 90, 99)  # per cent
TESTS = ("jarque_bera", "cramer_von_mises", "anderson_darling")
FEWEST_RESIDUALS = 8
# The limiting distribution of A², below and above 2 (Marsaglia and Marsaglia 2004).
SMALL_A2 = (2.00012, 0.247105, -0.0649821, 0.0347962, -0.011672, 0.00168691)
LARGE_A2 = (1.0776, -2.30695, 0.43424, -0.082433, 0.008056, -0.0003146)


def standard_error(values: Array, moments: Array, longest: int) -> float:
    """Of the mean of values (n,), seen at moments (n,) by keys that have at most `longest` each.

    Keys may move together, so values are first added by moment (Driscoll and Kraay 1998). Then
    Newey and West (1987), with a window of 1.3·√longest of a key's rows (Lazarus et al. 2018).
    """
    sums = np.bincount(np.unique(moments, return_inverse=True)[1], values - values.mean())
    window = math.ceil(1.3 * math.sqrt(longest) * len(sums) / longest)
    # Bartlett's weights are what the squares of a moving sum give.
    running = np.pad(sums, window).cumsum()
    return math.sqrt(np.sum((running[window:] - running[:-window]) ** 2) / window) / len(values)


def describe_residuals(residuals: Array) -> dict[str, float | None]:
    """Coverage of central intervals, and each test with its p-value. None without enough residuals."""
    from scipy import stats

    z = residuals[np.isfinite(residuals)]
    names = [f"coverage_{c}" for c in COVERAGES] + [test + end for test in TESTS for end in ("", "_p")]
    if len(z) < FEWEST_RESIDUALS:
        return dict.fromkeys(names)
    covered = [np.mean(np.abs(z) <= stats.norm.ppf(0.5 + c / 200)) for c in COVERAGES]
    shape: Any = stats.jarque_bera(z) if np.ptp(z) > 0 else (math.nan, math.nan)
    fit = stats.cramervonmises(z, "norm")
    # scipy's series for this p-value fails far in the tail, where it is below 1e-10.
    values = [*covered, *shape, fit.statistic, fit.pvalue if fit.statistic < 4.5 else 0, *anderson_darling(z)]
    return {name: float(x) if math.isfinite(x) else None for name, x in zip(names, values, strict=True)}


def anderson_darling(z: Array) -> tuple[float, float]:
    """A² against N(0, 1) and its p-value. scipy's test would first fit the mean and variance."""
    from scipy.special import log_ndtr

    z, n, polynomial = np.sort(z), len(z), np.polynomial.polynomial.polyval
    a2 = float(-n - np.arange(1, 2 * n, 2) @ (log_ndtr(z) + log_ndtr(-z[::-1])) / n)
    if a2 < 2:
        return a2, float(1 - math.exp(-1.2337141 / a2) / math.sqrt(a2) * polynomial(a2, SMALL_A2))
    return a2, -math.expm1(-math.exp(polynomial(a2, LARGE_A2)))
