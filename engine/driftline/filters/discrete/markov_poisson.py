"""The Markov-modulated Poisson process: events whose rate depends on a hidden chain in continuous time.

With generator Q (rows add up to 0) and D = diag(rate of events in each state), a silence of length t gives

    p ← p·exp((Q − D)·t)

whose sum is the probability of that silence. An event then weighs p as in Hamilton's filter.
"""

import math

import numpy as np

from driftline.filters.discrete import belief
from driftline.numerics.jit import Array, Record, inline_kernel, kernel

SERIES_TERMS = 10
SERIES_RADIUS = 0.25


def workspace(states: int) -> np.dtype:
    blocks = [(name, "f8", (2 * states, 2 * states)) for name in ("block", "flow", "product")]
    return np.dtype([*blocks, ("spare", "f8", (states,))])


@kernel
def silence(p: Array, generator: Array, rates: Array, t: float, work: Record) -> float:
    """The log probability of no event for a time t, from p (k,), generator (k, k) and rates (k,).

    It leaves a multiple of exp((Q − D)·t) in the first k rows and columns of work.flow.
    """
    k = len(p)
    for i in range(k):
        for j in range(k):
            work.block[i, j] = work.block[k + i, k + j] = generator[i, j] - (rates[i] if i == j else 0.0)
            work.block[k + i, j] = 0.0
    log_scale = _exponential(work, k, t)
    return log_scale + math.log(mass(p, work))


@kernel
def mass(p: Array, work: Record) -> float:
    """After `silence`: Σ p·work.flow."""
    total = 0.0
    for i in range(len(p)):
        for j in range(len(p)):
            total += p[i] * work.flow[i, j]
    return total


@inline_kernel
def carry(vector: Array, factor: float, work: Record) -> None:
    """After `silence`: vector (k,) ← factor·vector·work.flow."""
    belief.predict(vector, work.flow, 1, work.spare)
    for j in range(len(vector)):
        vector[j] *= factor


@kernel
def sojourns(p: Array, end: int, t: float, work: Record) -> float:
    """After `silence`: work.flow[j, k + i] ← ∫₀ᵗ (p·F(s))[i]·F(t − s)[j, end] ds / c. Returns log c.

    F(s) = exp((Q − D)·s). Jointly with the silence and with finishing in state `end`, that is the expected
    time in i if j = i, and otherwise the expected moves from i to j over Q[i, j] (Van Loan 1978).
    The first k rows and columns stay a multiple of F(t).
    """
    k = len(p)
    for j in range(k):
        for i in range(k):
            work.block[j, k + i] = p[i] if j == end else 0.0
    return _exponential(work, 2 * k, t)


@kernel
def _exponential(work: Record, n: int, t: float) -> float:
    """work.flow ← exp(work.block·t) / c, in the first n rows and columns. Returns log c.

    A Taylor series covers a short time, and squaring reaches t. Without c, a long silence would underflow.
    """
    norm, squarings, log_scale = 0.0, 0, 0.0
    for i in range(n):
        for j in range(n):
            norm = max(norm, n * abs(work.block[i, j]))
            work.flow[i, j] = 1.0 if i == j else 0.0
    while t * norm > SERIES_RADIUS:
        t, squarings = t / 2, squarings + 1
    for order in range(SERIES_TERMS, -squarings, -1):  # Horner's rule while positive, then the squarings
        left, largest = work.block if order > 0 else work.flow, 0.0
        for i in range(n):
            for j in range(n):
                total = 0.0
                for m in range(n):
                    total += left[i, m] * work.flow[m, j]
                work.product[i, j], largest = total, max(largest, total)
        factor = t / order if order > 0 else 1 / largest
        for i in range(n):
            for j in range(n):
                work.flow[i, j] = factor * work.product[i, j] + (1.0 if i == j and order > 0 else 0.0)
        if order <= 0:
            log_scale = 2 * log_scale + math.log(largest)
    return log_scale
