"""The tests for a stuck feed, an outlier and a restart. `c` holds the limits; an unset one is infinite.

A model keeps each run's length in its own state: `state.repeats = extend(state.repeats, y == last)`.
"""

from driftline.numerics.jit import Record, inline_kernel


@inline_kernel
def extend(run: int, again: bool) -> int:
    """The length of a run of like readings, after one more reading."""
    return run + 1 if again else 0


@inline_kernel
def is_stuck(c: Record, repeats: int) -> bool:
    return bool(repeats >= c.stuck_after)


@inline_kernel
def is_outlier(c: Record, error: float, sd: float = 1.0) -> bool:
    return bool(abs(error) > c.outlier_limit * sd)


@inline_kernel
def winsorise(c: Record, error: float, sd: float = 1.0) -> float:
    """The error, cut back to the outlier limit."""
    return float(min(max(error, -c.outlier_limit * sd), c.outlier_limit * sd))


@inline_kernel
def must_restart(c: Record, outliers: int) -> bool:
    return bool(outliers >= c.restart_after)
