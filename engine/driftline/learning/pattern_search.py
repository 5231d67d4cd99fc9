"""Maximisation without derivatives or memory, for refitting inside a kernel."""

from collections.abc import Callable
from typing import Any

from driftline.numerics.jit import Array, kernel

GROW, SHRINK = 1.6, 0.4
FINEST = 0.002  # of a coordinate's range: a stride that can still follow a moving optimum


@kernel
def maximise(
    objective: Callable[..., float], point: Array, strides: Array, bounds: Array, sweeps: int, context: Any
) -> None:
    """Climb objective(point, context) one coordinate at a time, inside bounds (n, 2).

    point (n,) and the signed strides (n,) change in place, so a later call carries on from here.
    A coordinate with equal bounds is fixed.
    """
    best = objective(point, context)
    for _ in range(sweeps):
        for i in range(len(point)):
            start, width = point[i], bounds[i, 1] - bounds[i, 0]
            factor = SHRINK
            for _side in range(2):
                point[i] = min(max(start + strides[i], bounds[i, 0]), bounds[i, 1])
                value = objective(point, context) if point[i] != start else best
                if value > best:
                    best, factor = value, GROW
                    break
                point[i], strides[i] = start, -strides[i]
            size = min(max(abs(strides[i]) * factor, FINEST * width), width / 4)
            strides[i] = size if strides[i] > 0 else -size
