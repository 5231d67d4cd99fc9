"""The moments of a normal prior times a likelihood g that is made of flat and exponential pieces.

A piece's sums are ∫xᵏ·N(x; mean, sd²)·g(x)dx, for k = 0, 1, 2. Added up, they give an assumed-density
filter its next normal (Maybeck 1982). Kept apart in bins, they give a mixture of normals, which can
hold the sharp edges of a rounded reading.
"""

import math

from driftline.numerics.distributions import LOG_2PI, normal_cdf
from driftline.numerics.jit import Array, kernel

Sums = tuple[float, float, float]
NEGLIGIBLE = 1e-12  # a weight that is not carried on
REACH = 8.0  # deviations beyond which a flat piece is skipped


@kernel
def tail(sd: float, edge: float, side: float, decay: float) -> Sums:
    """g = exp(−decay·|x − edge|) above the edge if side = 1, or below it if side = −1.

    x is measured from the mean. g tilts the normal, which leaves the edge z deviations out.
    """
    start, tilt = side * edge / sd, decay * sd
    z = start + tilt
    density = math.exp(-0.5 * (LOG_2PI + start * start))
    if z < 25:
        mass = math.exp(tilt * (start + tilt / 2)) * normal_cdf(-z)
    else:
        mass = density * (1 - (1 - (3 - 15 / (z * z)) / (z * z)) / (z * z)) / z
    first = density - tilt * mass
    return mass, side * sd * first, sd * sd * (mass + start * density - tilt * first)


@kernel
def _add(bins: Array, k: int, weight: float, mean: float, sums: Sums) -> None:
    """Add sums that were measured from the mean to bins (3, n), which are measured from 0."""
    k %= bins.shape[1]
    bins[0, k] += weight * sums[0]
    bins[1, k] += weight * (sums[1] + mean * sums[0])
    bins[2, k] += weight * (sums[2] + mean * (2 * sums[1] + mean * sums[0]))


@kernel
def add_staircase(
    bins: Array, first: int, normal: Array, heights: Array, masses: Array, parts: int, decay: float
) -> None:
    """g has steps of width 1, centred on 0, and beyond them goes on falling by exp(−decay) a step.

    normal (3,) is a weight, mean and sd. Each step is cut into `parts`, which go to the bins in turn from
    `first`, round and round. The steps beyond `heights` are smoothed to an exponential of the same area.
    masses gains what each height was multiplied by, so that another staircase's integral is a dot product.
    """
    weight, mean, sd = normal[0], normal[1], normal[2]
    count, start = parts * len(heights), -len(heights) / 2 - mean
    far = weight * decay / math.expm1(decay)
    below_all, above_all = tail(sd, start, -1.0, decay), tail(sd, start + len(heights), 1.0, decay)
    _add(bins, first - 1, far * heights[0], mean, below_all)
    _add(bins, first + count, far * heights[-1], mean, above_all)
    masses[0] += far * below_all[0]
    masses[-1] += far * above_all[0]
    low = int(min(max(parts * (-REACH * sd - start), 0.0), count))
    high = int(min(max(parts * (REACH * sd - start) + 1, 0.0), count))
    before = (0.0, 0.0, 0.0)
    for i in range(low, high + 1):
        z = (start + i / parts) / sd
        below = -normal_cdf(-z) if start > 0 else normal_cdf(z)  # less 1, where that keeps more digits
        density = math.exp(-0.5 * (LOG_2PI + z * z))
        now = (below, -sd * density, sd * sd * (below - z * density))
        if i > low:
            sums = (now[0] - before[0], now[1] - before[1], now[2] - before[2])
            _add(bins, first + i - 1, weight * heights[(i - 1) // parts], mean, sums)
            masses[(i - 1) // parts] += weight * sums[0]
        before = now


@kernel
def to_mixture(bins: Array, origin: float) -> float:
    """Turn each bin's sums, measured from `origin`, into a weight, mean and variance. Returns their mass."""
    total = 1e-300
    for k in range(bins.shape[1]):
        total += bins[0, k]
    for k in range(bins.shape[1]):
        mass = max(bins[0, k], 1e-300)
        mean = bins[1, k] / mass
        bins[0, k] = bins[0, k] / total if bins[0, k] > NEGLIGIBLE * total else 0.0
        bins[1, k], bins[2, k] = origin + mean, max(bins[2, k] / mass - mean * mean, 1e-6)
    return total


@kernel
def moments(mixture: Array) -> tuple[float, float]:
    """The mean and variance of a mixture (3, n) of weights, means and variances."""
    total = mean = spread = 0.0
    for k in range(mixture.shape[1]):
        if mixture[0, k] > 0:
            total += mixture[0, k]
            gap = mixture[1, k] - mean
            mean += gap * (mixture[0, k] / total)
            spread += mixture[0, k] * (mixture[2, k] + gap * (mixture[1, k] - mean))
    return mean, spread / total
