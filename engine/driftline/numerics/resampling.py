"""Choosing which particles survive."""

from driftline.numerics.jit import Array, kernel


@kernel
def systematic(weights: Array, offset: float, ancestors: Array) -> None:
    """Ancestor j is the particle whose cumulative weight first passes (j + 1 − offset)/n.

    weights (n,) sum to about 1; offset is in (0, 1); ancestors (n,) is written.
    Marking where each particle's copies start, then filling the gaps, avoids the unpredictable
    branch of the usual merge.
    """
    n = len(weights)
    for j in range(n):
        ancestors[j] = 0
    position = offset
    for i in range(n):
        if position < n:
            ancestors[int(position)] = i
        position += weights[i] * n
    for j in range(1, n):
        ancestors[j] = max(ancestors[j], ancestors[j - 1])


@kernel
def gather(values: Array, ancestors: Array, spare: Array) -> None:
    """values[j] ← values[ancestors[j]], through spare; all (n,)."""
    for j in range(len(values)):
        spare[j] = values[ancestors[j]]
    for j in range(len(values)):
        values[j] = spare[j]


@kernel
def gather_rows(rows: Array, ancestors: Array, spare: Array) -> None:
    """`gather` for each row of rows (k, n)."""
    for k in range(len(rows)):
        gather(rows[k], ancestors, spare)


@kernel
def move_largest_first(order: Array, scores: Array, count: int) -> None:
    """Rearrange the indices in `order` so that the `count` with the largest scores come first."""
    low, high = 0, len(order) - 1
    while low < count <= high:
        pivot, i, j = scores[order[(low + high) // 2]], low, high
        while i <= j:
            while scores[order[i]] > pivot:
                i += 1
            while scores[order[j]] < pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        low, high = (low, j) if count <= j else (i, high)
