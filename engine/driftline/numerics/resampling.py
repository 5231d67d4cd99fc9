"""Choosing which particles survive.

Each scheme takes weights (n,) that sum to about 1 and one uniform draw, and writes ancestors (n,)
in order, with n·w copies of a particle on average. Those that need more draws seed them with that one.
"""

import numpy as np

from driftline.numerics.jit import Array, kernel
from driftline.numerics.random import uniform


@kernel
def systematic(weights: Array, offset: float, ancestors: Array) -> None:
    """Ancestor j is the particle whose cumulative weight first passes (j + 1 − offset)/n.

    Counting the particles whose copies end at each place, then adding those up, avoids the
    unpredictable branch of the usual merge.
    """
    n = len(weights)
    for j in range(n):
        ancestors[j] = 0
    # In fixed point, since the sum cannot be vectorised and an integer addition is four times as quick.
    position, scale = int(offset * 2**32), np.float32(n * 2.0**32)
    for i in range(n - 1):
        position += int(weights[i] * scale)
        if position >> 32 >= n:
            break
        ancestors[np.uint64(position >> 32)] += 1
    passed = 0
    for j in range(n):
        passed += ancestors[j]
        ancestors[j] = passed


@kernel
def stratified(weights: Array, draw: float, ancestors: Array) -> None:
    """Like `systematic`, with a fresh offset for each ancestor (Kitagawa 1996)."""
    n, seed, total = len(weights), int(draw * 2**32), 0.0
    for weight in weights:
        total += weight
    i, reached = 0, float(weights[0])
    for j in range(n):
        point = (j + uniform(seed, 0, 0, j)) * total / n
        while reached < point and i < n - 1:
            i += 1
            reached += weights[i]
        ancestors[j] = i


@kernel
def multinomial(weights: Array, draw: float, ancestors: Array) -> None:
    """n independent draws."""
    _keep_and_draw(weights, draw, ancestors, False)


@kernel
def residual(weights: Array, draw: float, ancestors: Array) -> None:
    """⌊n·w⌋ copies for certain, and the rest drawn in proportion to what is left (Liu and Chen 1998)."""
    _keep_and_draw(weights, draw, ancestors, True)


@kernel
def _keep_and_draw(weights: Array, draw: float, ancestors: Array, keep_whole: bool) -> None:
    """The draws come already sorted: the largest of k uniforms is a uniform to the power 1/k."""
    n, seed = len(weights), int(draw * 2**32)
    draws, rest = n, 0.0
    for weight in weights:
        whole = int(weight * n) * keep_whole
        draws, rest = draws - whole, rest + (weight * n - whole)
    point = rest * uniform(seed, 0, 0, draws) ** (1 / max(draws, 1))
    filled = 0
    for i in range(n):
        copies = int(weights[i] * n) * keep_whole
        rest -= weights[i] * n - copies
        while draws > 0 and (point > rest or i == n - 1):
            copies, draws = copies + 1, draws - 1
            point *= uniform(seed, 0, 0, draws) ** (1 / max(draws, 1))
        for _ in range(min(copies, n - filled)):
            ancestors[filled] = i
            filled += 1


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
