"""The extended Kalman filter's line: the tangent at the mean. See `nonlinear_kalman`."""

import math
from collections.abc import Callable
from typing import Any

from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_vector


@kernel
def linearise(law: Callable[..., None], t: int, context: Any, mean: Array, cov: Array, line: Record) -> None:
    """value = f(m), slope = f'(m) by central differences, noise = diag sd(m)²."""
    point, slope, noise = line.point, line.slope, line.noise
    copy_vector(mean, point)
    law(point, t, context, line.value, line.sd)
    for i in range(len(noise)):
        for k in range(len(noise)):
            noise[i, k] = line.sd[i] ** 2 if i == k else 0.0
    for j in range(len(mean)):
        # In the state's own units, and large enough to survive rounding.
        nudge = max(1e-4 * math.sqrt(cov[j, j]), 1e-9 * abs(mean[j]))
        point[j] = mean[j] + nudge
        law(point, t, context, line.above, line.sd)
        point[j] = mean[j] - nudge
        law(point, t, context, line.below, line.sd)
        point[j] = mean[j]
        for i in range(len(noise)):
            slope[i, j] = (line.above[i] - line.below[i]) / (2 * nudge) if cov[j, j] > 0 else 0.0
