"""The Kalman step for one reading, with its covariance half remembered.

That half does not depend on the reading. Keys that advance together, or that have settled, meet
the same covariance over and over, and then need only the mean's half. Every step takes its gain
from the record, so what was remembered changes no result.
"""

import math

import numpy as np

from driftline.filters.gaussian import kalman
from driftline.numerics.distributions import LOG_2PI
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import copy_matrix, dot, fill


def record(states: int) -> np.dtype:
    matrices = [(name, "f8", (states, states)) for name in ("before", "after")]
    vectors = [(name, "f8", (states,)) for name in ("gain", "sd")]
    return np.dtype([("system", "i8"), ("per_sd", "f8"), ("log_scale", "f8"), *matrices, *vectors])


@inline_kernel
def holds(kept: Record, system: int, cov: Array) -> bool:
    """`system` is a number, never 0, that is equal only for equal matrices."""
    same = kept.system == system
    for i in range(len(cov)):
        for j in range(i + 1):
            same &= cov[i, j] == kept.before[i, j]
    return bool(same)


@kernel
def derive(
    kept: Record, system: int, cov: Array, f: Array, q: Array, h: Array, r: float, work: Record
) -> bool:
    """Fill `kept` for a step from cov (n, n), with h (n,). False if the reading would have no density."""
    copy_matrix(cov, kept.before)
    copy_matrix(cov, kept.after)
    kalman.predict_covariance(kept.after, f, q, work)
    fill(kept.gain, 0.0)  # a mean of 0 that meets a reading of 1 moves by the gain
    _, variance = kalman.update_scalar(kept.gain, kept.after, h, r, 1.0, work)
    kept.per_sd, kept.log_scale = 1 / math.sqrt(variance), -0.5 * (LOG_2PI + math.log(variance))
    for i in range(len(cov)):
        kept.sd[i] = math.sqrt(kept.after[i, i])
    kept.system = system if math.isfinite(kept.log_scale + dot(kept.sd, kept.sd)) else 0
    return bool(kept.system)


@inline_kernel
def apply(kept: Record, mean: Array, cov: Array, f: Array, h: Array, y: float, spare: Array) -> float:
    """m ← Fm + k·(y − hFm), and P as remembered. Returns the innovation over its standard deviation."""
    for i in range(len(mean)):
        spare[i] = dot(f[i], mean)
    error = y - dot(h, spare)
    for i in range(len(mean)):
        mean[i] = spare[i] + kept.gain[i] * error
    copy_matrix(kept.after, cov)
    return float(error * kept.per_sd)
