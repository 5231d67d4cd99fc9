"""The unscented Kalman filter's line: the regression through sigma points. See `nonlinear_kalman`.

The points are m ± √n·columns of L, where LL' = P: α = 1, β = 2 and κ = 0 in Wan and van der Merwe
(2000), so no weight is negative. They are drawn afresh for the update. Lee (2008) reuses those of
the prediction, which leaves out the state's noise.
"""

import math
from collections.abc import Callable
from typing import Any

from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import cholesky, copy_matrix

BETA = 2.0


@kernel
def linearise(law: Callable[..., None], t: int, context: Any, mean: Array, cov: Array, line: Record) -> None:
    """value = Σw·f, slope·P = the cross covariance, noise = Σw·diag sd² + the scatter about the line."""
    n, size = len(mean), len(line.value)
    root, value, slope, noise, middles = line.root, line.value, line.slope, line.noise, line.middles
    copy_matrix(cov, root)
    cholesky(root)
    law(mean, t, context, middles[n], line.sd)
    for i in range(size):
        value[i] = 0.0
        for k in range(size):
            noise[i, k] = 0.0
    for j in range(n - 1, -1, -1):
        for side, image in ((1.0, line.above), (-1.0, line.below)):
            for k in range(n):
                line.point[k] = mean[k] + (side * math.sqrt(n) * root[k, j] if k >= j else 0.0)
            law(line.point, t, context, image, line.sd)
            for i in range(size):
                noise[i, i] += line.sd[i] ** 2 / (2 * n)
        for i in range(size):
            middles[j, i] = (line.above[i] + line.below[i]) / 2
            value[i] += middles[j, i] / n
            rise = (line.above[i] - line.below[i]) / (2 * math.sqrt(n))  # (slope·L)[i, j]
            for k in range(j + 1, n):
                rise -= slope[i, k] * root[k, j]
            slope[i, j] = rise / root[j, j] if root[j, j] > 0 else 0.0
    for j in range(n + 1):
        weight = BETA if j == n else 1 / n
        for i in range(size):
            for k in range(size):
                noise[i, k] += weight * (middles[j, i] - value[i]) * (middles[j, k] - value[k])
