"""Extended and unscented Kalman filters, in place on a mean (n,) and a covariance (n, n).

A transition or an observation is given as a *law*: a kernel `law(x, t, context, mean, sd)` that
writes the means and deviations (k,) of independent normals, given the state x (n,) and the step t.
Both filters replace the law by a line,

    value + slope·(x − m) + N(0, noise)

and take an ordinary Kalman step. They differ only in the line.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from driftline.filters.gaussian import extended, kalman, unscented
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import copy_vector, fill


def workspace(states: int, size: int) -> np.dtype:
    """The line of a law that gives `size` numbers."""
    return layout_of(
        dict.fromkeys(("value", "sd", "above", "below"), ("f8", (size,)))
        | {"slope": ("f8", (size, states)), "noise": ("f8", (size, size)), "point": ("f8", (states,))}
        | {"root": ("f8", (states, states)), "middles": ("f8", (states + 1, size))}
        | {"kalman": kalman.workspace(states, size)}
    )


@kernel
def linearise(
    law: Callable[..., None], t: int, context: Any, mean: Array, cov: Array, line: Record, sigma_points: bool
) -> None:
    if sigma_points:
        unscented.linearise(law, t, context, mean, cov, line)
    else:
        extended.linearise(law, t, context, mean, cov, line)


@kernel
def predict(mean: Array, cov: Array, line: Record) -> None:
    """Move along the transition's line."""
    copy_vector(line.value, mean)
    kalman.predict_covariance(cov, line.slope, line.noise, line.kalman)


@kernel
def update(mean: Array, cov: Array, line: Record, y: Array) -> float:
    """Absorb y (k,) by the observation's line, skipping NaNs. Returns the log density.

    That is NaN if some reading has no variance, and so no density.
    """
    errors, shift, present = line.above, line.point, 0
    for i in range(len(y)):
        errors[i] = y[i] - line.value[i]
        present += not math.isnan(y[i])
    fill(shift, 0.0)
    loglik, _, seen = kalman.update(shift, cov, line.slope, line.noise, errors, line.kalman)
    for i in range(len(mean)):
        mean[i] += shift[i]
    return loglik if seen == present else math.nan
