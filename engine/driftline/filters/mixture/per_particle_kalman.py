"""A Kalman filter per particle, for one regression whose k coefficients are random walks.

    θ' = θ + N(0, diag(q))        y = x·θ + N(0, r), where r is the particle's own

A bank (k + k(k + 1)/2, n) has a column per particle, so that every loop vectorises. Its rows are the
means, and then the lower triangle of the covariance, row by row. The covariance is updated in the
plain form, which needs a proper prior and regressors of moderate size.
"""

import numpy as np

from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill


def bank(coefficients: int, particles: int) -> tuple[int, int]:
    return coefficients * (coefficients + 3) // 2, particles


def workspace(coefficients: int, particles: int) -> np.dtype:
    vectors = dict.fromkeys(("mean", "variance", "gain"), ("f8", (particles,)))
    return layout_of(vectors | {"spread": ("f8", (coefficients, particles))})


@kernel
def wander(bank: Array, q: Array) -> None:
    """P ← P + diag(q), for q (k,)."""
    for i in range(len(q)):
        row, added = bank[len(q) + i * (i + 3) // 2], q[i]
        for n in range(len(row)):
            row[n] += added


@kernel
def _add(target: Array, scale: float, source: Array) -> None:
    for n in range(len(target)):
        target[n] += scale * source[n]


@kernel
def _add_product(target: Array, a: Array, b: Array) -> None:
    for n in range(len(target)):
        target[n] += a[n] * b[n]


@kernel
def project(bank: Array, x: Array, work: Record) -> None:
    """work.mean ← x·m and work.variance ← x'Px, each (n,), and work.spread ← Px, for x (k,)."""
    fill(work.mean, 0.0)
    fill(work.variance, 0.0)
    row = len(x)
    for i in range(len(x)):
        _add(work.mean, x[i], bank[i])
        fill(work.spread[i], 0.0)
        for j in range(i + 1):
            _add(work.spread[i], x[j], bank[row + j])
            if j < i:
                _add(work.spread[j], x[i], bank[row + j])
        row += i + 1
    for i in range(len(x)):
        _add(work.variance, x[i], work.spread[i])


@kernel
def update(bank: Array, y: float, work: Record) -> None:
    """After `project`, and with r added to work.variance = s: m += Px·(y − x·m)/s and P −= Px·x'P/s."""
    row = len(work.spread)
    for i in range(len(work.spread)):
        for n in range(len(work.gain)):
            work.gain[n] = -work.spread[i, n] / work.variance[n]
            bank[i, n] -= work.gain[n] * (y - work.mean[n])
        for j in range(i + 1):
            _add_product(bank[row + j], work.gain, work.spread[j])
        row += i + 1
