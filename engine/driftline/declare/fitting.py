"""What a model declares so that `driftline fit` can estimate its parameters.

    def fitting(self, readings):
        spread = change_variance(readings["value"])
        return Fitting([Free("noise", math.sqrt(spread)), Free("decay")], fixed={"learning": False})

The search takes each parameter's range from its setting. A fitted value may change only the
kernel's constants, never a shape, since candidates run side by side in one compiled loop.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from driftline.numerics.jit import Array

# A column per input, NaN where missing. Pooled keys follow each other, with a row of NaN between.
Readings = Mapping[str, Array]
# Given a model with other values: log p(path, readings) for each of some paths, (count,).
PathDensity = Callable[[Any], Array]
# (model, its state after each of one key's readings, those readings, count, rng) draws `count`
# equally weighted paths of the hidden state, given all the readings.
DrawPaths = Callable[[Any, Array, Readings, int, np.random.Generator], PathDensity]


@dataclass(frozen=True)
class Free:
    """A setting that can be fitted: a number, a vector or a matrix.

    `probabilities` is a vector, or rows, that add up to 1. `covariance` is a matrix or its
    diagonal. In both, what starts at 0 stays 0.
    """

    name: str  # dotted for a nested setting: "regimes.0.state_cov"
    start: Any = None  # None: the setting's present value
    kind: Literal["numbers", "probabilities", "covariance"] = "numbers"
    scale: float | None = None  # a plausible error in `start`, for numbers of either sign with a unit
    within: tuple[float, float] | None = None  # in place of the setting's range
    # Fitted unless the user sets it; or even then, from the user's value; or only on request.
    when: Literal["unset", "always", "asked"] = "unset"


@dataclass(frozen=True)
class Fitting:
    free: Sequence[Free]
    fixed: Mapping[str, Any] = field(default_factory=dict)  # settings that turn on-line learning off
    exact: bool = True  # False if `loglik` depends on random numbers
    search: Mapping[str, Any] = field(default_factory=dict)  # cheaper settings, used only while fitting
    starts: int = 1  # more, scattered about the first, where the likelihood has several peaks
    diffuse: int = 0  # how many of each key's first scores show only a vague prior, and are left out
    paths: DrawPaths | None = None  # for SA-SMCw and ASA-SMCw


def change_variance(values: Array) -> float:
    """The mean square of the changes between readings; 1 if there are none. A scale for starting values."""
    changes = np.diff(values[np.isfinite(values)])
    return float(np.mean(changes**2)) if changes.any() else 1.0


def log_returns(readings: Readings) -> Array:
    """For the inputs in `families.returns`: the return at each reading, or NaN."""
    from_prices = np.diff(np.log(readings["price"]), prepend=np.nan)
    return np.where(np.isnan(readings["log_return"]), from_prices, readings["log_return"])


def typical_return(readings: Readings) -> float:
    """The standard deviation of returns, judged by their median size so that no wild one counts."""
    sizes = np.abs(log_returns(readings))
    return float(np.median(sizes[sizes > 0]) / 0.6745) if (sizes > 0).any() else 0.01
