"""A polynomial in time, held as its value and backward differences: (β, Δβ, Δ²β)[:order]."""

from driftline.numerics.jit import Array, inline_kernel


@inline_kernel
def carry(row: int, column: int, dt: float) -> float:
    """An entry of F(dt) = [[1, dt, dt(dt + 1)/2], [0, 1, dt], [0, 0, 1]]. F(a)·F(b) = F(a + b)."""
    if column <= row:
        return 1.0 if column == row else 0.0
    return dt if column == row + 1 else dt * (dt + 1) / 2


@inline_kernel
def advance(x: Array, dt: float) -> None:
    """x ← F(dt)·x, for x (order,)."""
    for i in range(len(x)):
        for j in range(i + 1, len(x)):
            x[i] += carry(i, j, dt) * x[j]


@inline_kernel
def pull_back(r: Array, dt: float) -> None:
    """r ← F(dt)'·r, for r (order,)."""
    for j in range(len(r) - 1, 0, -1):
        for i in range(j):
            r[j] += carry(i, j, dt) * r[i]


@inline_kernel
def summed_squares(column: int, n: float) -> float:
    """Σ F(a)[0, column]² for a = 1 … n: the variance that n steps of unit shocks there give the value."""
    if column == 0:
        return n
    if column == 1:
        return n * (n + 1) * (2 * n + 1) / 6
    return n * (n + 1) * (n + 2) * (3 * n * n + 6 * n + 1) / 60
