"""Which keys have changed since their last snapshot, and which of them to write now."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from driftline.numerics.jit import Array


@dataclass
class _Batch:
    offset: int
    at: float
    rows: Array  # those that this batch was the first to change


class SnapshotBacklog:
    """Oldest first, a few at each commit, so that none waits beyond `seconds` or `records`."""

    def __init__(self, seconds: float, records: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._seconds, self._records, self._clock = seconds, records, clock
        self._batches: deque[_Batch] = deque()
        self._waiting = np.zeros(0, bool)
        self._count = 0
        self._urgent: set[int] = set()
        self._allowance, self._allowed_at = 0.0, clock()

    def __bool__(self) -> bool:
        return bool(self._batches or self._urgent)

    def add(self, rows: Array, offset: int) -> None:
        if len(rows) and rows.max() >= len(self._waiting):
            self._waiting = np.pad(self._waiting, (0, 2 * int(rows.max()) + 1))
        if len(fresh := np.unique(rows[~self._waiting[rows]])):
            self._waiting[fresh] = True
            self._count += len(fresh)
            self._batches.append(_Batch(offset, self._clock(), fresh))

    def save_next_commit(self, rows: Iterable[int]) -> None:
        self._urgent.update(rows)

    def oldest_offset(self, otherwise: int) -> int:
        return self._batches[0].offset if self._batches else otherwise

    def due(self, next_offset: int, at_least: int = 0) -> list[int]:
        """Remove and return the rows to write in this commit."""
        now = self._clock()
        # A steady share of the backlog each time avoids one long pause when a big batch comes due.
        share = min((now - self._allowed_at) / self._seconds, 1.0)
        self._allowance, self._allowed_at = (
            max(self._allowance % 1 + share * self._count, min(at_least, self._count)),
            now,
        )
        rows, self._urgent = self._urgent, set()
        while self._batches:
            batch = self._batches[0]
            overdue = now - batch.at >= self._seconds or next_offset - batch.offset > self._records
            count = len(batch.rows) if overdue else min(len(batch.rows), max(math.floor(self._allowance), 0))
            taken, batch.rows = batch.rows[:count], batch.rows[count:]
            rows.update(taken.tolist())
            self._waiting[taken] = False
            self._count -= count
            self._allowance -= count
            if len(batch.rows):
                break
            self._batches.popleft()
        return sorted(rows)
