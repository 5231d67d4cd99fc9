"""Parameters carried in the particles and kept alive by jitter (Liu and West 2001).

    θ ← a·θ + (1 − a)·mean + N(0, (1 − a²)·V)

keeps the cloud's mean and covariance V. Two changes make it last: it runs only after
resampling, which is when copies need telling apart, and each parameter's spread has a floor,
since one very uneven step would otherwise leave V = 0 for good.
"""

import numpy as np
from numpy import float32 as f32

from driftline.numerics.jit import Array, Record, kernel, summing_kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import cholesky
from driftline.numerics.random import Word, fill_normal

SHRINKAGE = 0.98


def workspace(parameters: int, particles: int) -> np.dtype:
    k = parameters
    return layout_of({"mean": ("f8", (k,)), "cov": ("f8", (k, k)), "noise": ("f4", (particles,))})


@summing_kernel
def _centre(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    mean = f32(total / len(values))
    for i in range(len(values)):
        values[i] -= mean
    return float(mean)


@summing_kernel
def _mean_product(a: Array, b: Array) -> float:
    total = f32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return float(total) / len(a)


@kernel
def jitter(theta: Array, floors: Array, work: Record, stream: Word, step: int, purpose: int) -> None:
    """Jitter equally weighted theta (k, n), on unconstrained scales, to spreads of at least floors (k,).

    Draws under `purpose` and the k − 1 numbers after it.
    """
    k, n = theta.shape
    for a in range(k):
        work.mean[a] = _centre(theta[a])
        for b in range(a + 1):
            work.cov[a, b] = (1 - SHRINKAGE**2) * _mean_product(theta[a], theta[b])
        variance = work.cov[a, a] / (1 - SHRINKAGE**2)
        work.cov[a, a] += max(floors[a] ** 2 - variance, 0.0)
    cholesky(work.cov)
    for a in range(k):
        for i in range(n):
            theta[a, i] = f32(work.mean[a]) + f32(SHRINKAGE) * theta[a, i]
    for b in range(k):
        fill_normal(work.noise, stream, step, purpose + b)
        for a in range(b, k):
            loading = f32(work.cov[a, b])
            for i in range(n):
                theta[a, i] += loading * work.noise[i]
