"""Linear dynamics over any elapsed time.

    dx = A x dt + dW,  Cov(dW) = C dt        F(t) = exp(At),  Q(t) = ∫₀ᵗ F(s) C F(s)' ds

Two half steps then equal one whole step.
"""

import numpy as np

from driftline.filters.gaussian.kalman import predict_covariance
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_matrix, multiply

SERIES_TERMS = 12
SERIES_RADIUS = 0.125


def workspace(states: int) -> np.dtype:
    return np.dtype([(name, "f8", (states, states)) for name in ("f", "q", "f_term", "q_term", "product")])


def generator_of(f: Array) -> Array | None:
    """The real A with exp(A) = F, or None if there is none."""
    from scipy.linalg import logm

    eigenvalues = np.linalg.eigvals(f)
    if np.any((eigenvalues.real < 1e-12) & (np.abs(eigenvalues.imag) < 1e-12)):
        return None
    return np.real(logm(f))


def noise_map(a: Array) -> Array:
    """The matrix (n², n²) that takes a flattened C to the flattened Q(1)."""
    from scipy.linalg import expm

    identity, size = np.eye(len(a)), a.size
    block = np.zeros((2 * size, 2 * size))
    block[:size, :size] = np.kron(a, identity) + np.kron(identity, a)
    block[:size, size:] = np.eye(size)
    return np.asarray(expm(block)[:size, size:])


@kernel
def discretise(a: Array, c: Array, t: float, work: Record) -> None:
    """work.f ← F(t) and work.q ← Q(t), for a and c (n, n).

    A Taylor series covers a short interval, and doubling reaches t, so a gap costs O(log t).
    """
    n = len(a)
    norm = 0.0
    for i in range(n):
        for j in range(n):
            norm += abs(a[i, j])
    doublings = 0
    while t * norm > SERIES_RADIUS:
        t, doublings = t / 2, doublings + 1
    for i in range(n):
        for j in range(n):
            work.f[i, j] = work.f_term[i, j] = 1.0 if i == j else 0.0
            work.q[i, j] = work.q_term[i, j] = c[i, j] * t
    for order in range(1, SERIES_TERMS):
        multiply(a, work.f_term, work.product)
        for i in range(n):
            for j in range(n):
                work.f_term[i, j] = work.product[i, j] * t / order
                work.f[i, j] += work.f_term[i, j]
        multiply(a, work.q_term, work.product)
        for i in range(n):
            for j in range(n):
                work.q_term[i, j] = (work.product[i, j] + work.product[j, i]) * t / (order + 1)
                work.q[i, j] += work.q_term[i, j]
    for _ in range(doublings):
        predict_covariance(work.q, work.f, work.q, work)
        multiply(work.f, work.f, work.product)
        copy_matrix(work.product, work.f)
