"""Small dense matrices, in place and without allocation.

Inlined into a model whose record fixes the shapes, these loops unroll completely.
"""

import math

from driftline.numerics.jit import Array, inline_kernel


@inline_kernel
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inline_kernel
def quadratic_form(vector: Array, matrix: Array) -> float:
    """v'Mv."""
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * dot(matrix[i], vector)
    return total


@inline_kernel
def fill(vector: Array, value: float) -> None:
    for i in range(len(vector)):
        vector[i] = value


@inline_kernel
def copy_vector(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inline_kernel
def copy_matrix(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inline_kernel
def multiply(a: Array, b: Array, out: Array) -> None:
    """out ← AB; out is neither a nor b."""
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@inline_kernel
def cholesky(matrix: Array) -> None:
    """Replace the lower triangle of a positive semi-definite matrix by L, where LL' = matrix.

    A direction without variance gets a zero column instead of failing.
    """
    for j in range(len(matrix)):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] ** 2
        root = math.sqrt(pivot) if pivot > 1e-12 * matrix[j, j] else 0.0
        matrix[j, j] = root
        for i in range(j + 1, len(matrix)):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = rest / root if root > 0 else 0.0


@inline_kernel
def cholesky_solve(lower: Array, vector: Array) -> None:
    """vector ← (LL')⁻¹·vector, for L from `cholesky`; a generalised inverse if L is singular."""
    for i in range(len(vector)):
        for k in range(i):
            vector[i] -= lower[i, k] * vector[k]
        vector[i] = vector[i] / lower[i, i] if lower[i, i] != 0 else 0.0
    for i in range(len(vector) - 1, -1, -1):
        for k in range(i + 1, len(vector)):
            vector[i] -= lower[k, i] * vector[k]
        vector[i] = vector[i] / lower[i, i] if lower[i, i] != 0 else 0.0
