"""Page's (1954) CUSUM test that a learned scale is far too large: the noise fell, or the feed began wildly.

    evidence ← max(0, evidence + log N(z; 0, 1/9) − log N(z; 0, 1))

z is an error in deviations of its forecast. A mean of squares alone is slow here, since a few large
old errors outweigh thousands of small ones. The evidence needed doubles each time, so that quiet spells
which recur, such as nights, soon stop counting.
"""

import math

import numpy as np

from driftline.numerics.jit import Record, inline_kernel

FALL = 9.0  # in the variance. Any fall beyond 3.6 gains evidence.
LEAST_EVIDENCE, MOST_EVIDENCE = 10.0, 50.0  # nats, against a scale from few errors and from many
LEAST_RATIO = 1e-6  # so that errors of exactly 0 leave some scale

CALM = np.dtype([("evidence", "f8"), ("squares", "f8"), ("count", "i8"), ("falls", "i8")])


@inline_kernel
def fall(calm: Record, z: float, dof: float) -> float:
    """Note an error, against a scale from `dof` of them. Returns 1, or the ratio by which the variance fell.

    Leave out repeated readings: a coarse or stuck sensor is not a calm one.
    """
    calm.evidence += 0.5 * (math.log(FALL) - (FALL - 1) * z * z)
    calm.squares += z * z
    calm.count += 1
    ratio = 1.0
    if calm.evidence > min(LEAST_EVIDENCE + dof / 10, MOST_EVIDENCE) * (1 << calm.falls):
        ratio = max(calm.squares / calm.count, LEAST_RATIO)
        calm.falls += 1
    if ratio < 1 or not calm.evidence > 0:
        calm.evidence = calm.squares = 0.0
        calm.count = 0
    return ratio
