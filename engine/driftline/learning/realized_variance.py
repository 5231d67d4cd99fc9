"""Realized variance of a random walk seen through noise, from sums of squares at many lags.

    Q_K = Σ(Y[l + K] − Y[l])²/K        over a window of n changes

Noise adds 2n·Var(noise)/K to Q_K, so a combination of lags can cancel it. Sums are kept for every
lag, which lets the lags be chosen when the window closes and n is known. Only n − K + 1
changes span K steps, so each estimator sees less than the whole variance; it returns that share too.
"""

import math

import numpy as np

from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill


def record(lags: int) -> np.dtype:
    """At index K − 1: the change over the last K steps, and the sum of its squares."""
    return layout_of({"count": "i8", "changes": ("f8", (lags,)), "squares": ("f8", (lags,))})


@kernel
def add(sums: Record, change: float) -> None:
    sums.count += 1
    longer = change
    for k in range(min(sums.count, len(sums.squares))):
        sums.changes[k], longer = longer, sums.changes[k] + change
        sums.squares[k] += sums.changes[k] ** 2


@kernel
def clear(sums: Record) -> None:
    sums.count = 0
    fill(sums.squares, 0.0)


@kernel
def at_lag(sums: Record, lag: int) -> float:
    return float(sums.squares[lag - 1] / lag)


@kernel
def two_scale(sums: Record, lag: int) -> tuple[float, float]:
    """(Q_K − b·Q_1)/(1 − b), with b = (n − K + 1)/nK (Zhang, Mykland and Aït-Sahalia 2005).

    Wang and Zhang (2013) print Q_K − Q_1/K, which is too low by the share 1/K.
    """
    b = (sums.count - lag + 1) / (sums.count * lag)
    return (at_lag(sums, lag) - b * at_lag(sums, 1)) / (1 - b), b * (lag - 1) / (1 - b)


@kernel
def multi_scale(sums: Record) -> tuple[float, float]:
    """Σ a_j·Q_{M+j} + ξ·(Q_{M+1} − Q_{2M}), for j up to M = ⌊√n⌋ (Fan and Wang 2007).

    a_j = 12(j + M)(j − M/2 − 1/2)/(M(M² − 1))        ξ = 2M(M + 1)/((n + 1)(M − 1))
    """
    n = sums.count
    m = min(int(math.sqrt(n)), len(sums.squares) // 2)
    xi = 2 * m * (m + 1) / ((n + 1) * (m - 1))
    total = xi * (at_lag(sums, m + 1) - at_lag(sums, 2 * m))
    for j in range(1, m + 1):
        total += 12 * (j - (m + 1) / 2) / (m * (m * m - 1)) * sums.squares[m + j - 1]
    return total, (n - 3 * m + xi * (m - 1)) / n
