import time
from collections.abc import Callable, Iterator

import numpy as np

Figures = Iterator[tuple[str, float]]


def best_seconds(
    repeats: int, *works: Callable[[], object], clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The fastest run of each, after one that warms up. They take turns, so that all meet the same noise."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(1 + repeats):
        for work, taken in zip(works, times, strict=True):
            started = clock()
            work()
            taken.append(clock() - started)
    return [min(taken[1:]) for taken in times]


def require_close(what: str, ours: object, theirs: object, within: float) -> None:

    if not (gap := np.max(np.abs(np.subtract(ours, theirs)))) <= within:
        raise SystemExit(f"{what} disagree: by {gap:.3g}, where {within:.3g} is allowed")
