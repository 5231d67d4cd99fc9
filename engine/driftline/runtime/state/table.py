"""The state of every key of one partition: contiguous arrays, a row per key."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from driftline.declare.stepping import NO_TIME
from driftline.formats.keys import CodedKeys
from driftline.numerics.jit import Array
from driftline.numerics.layout import aligned_zeros
from driftline.numerics.random import stream_of
from driftline.runtime.alerts.latches import LATCH
from driftline.runtime.processing.batch_loop import HEAD

# The offset and arrival time of a key's last record, and when its `silent` alert was raised.
MARK = np.dtype([("offset", "i8"), ("seen_at", "f8"), ("silent_since", "i8")], align=True)


class Held(NamedTuple):
    """An observation in the reorder window, with what a dead letter would need."""

    time: int
    offset: int
    values: list[float]
    original: bytes


class StateTable:
    def __init__(self, state: np.dtype, rules: int, seed: int, outputs: int = 0) -> None:
        self.rows: dict[str, int] = {}
        self.keys: list[str] = []  # by row; "" where a row is free
        self.heads = np.zeros(0, HEAD)
        self.states = np.zeros(0, state)
        self.latches = np.zeros((0, rules), LATCH)
        self.marks = np.zeros(0, MARK)
        # A key's last estimate, and its count of steps after that.
        self.latest = np.zeros(0, [("steps", "i8"), ("time", "i8"), ("values", "f8", (outputs,))])
        # Few keys have these, so they are kept by row rather than in columns.
        self.parameters: dict[int, dict[str, Any]] = {}
        self.held: dict[int, list[Held]] = {}
        self.row_bytes = sum(column.nbytes for column in self._blank(1))
        self.on_new_key: Callable[[int], None] | None = None  # told its row
        self._free: list[int] = []
        self._seed = seed

    def __len__(self) -> int:
        return len(self.rows)

    def rows_for(self, keys: Sequence[str]) -> Array:
        """The row of each key. New keys get blank rows."""
        if isinstance(keys, CodedKeys):
            rows = self.rows_for(keys.names)
            return keys.codes if (rows == np.arange(len(rows))).all() else rows[keys.codes]
        try:
            return np.fromiter(map(self.rows.__getitem__, keys), np.int64, len(keys))
        except KeyError:
            self._add([key for key in dict.fromkeys(keys) if key not in self.rows])
            return self.rows_for(keys)

    def has_estimate(self, rows: list[int]) -> Array:
        """Whether `latest` is of each row's last observation."""
        steps = self.latest["steps"][rows]
        return (steps > 0) & (steps == self.heads["steps"][rows])

    def reset(self, row: int) -> None:
        """Back to the prior. The step count goes on, so that no random number or alert id repeats."""
        self.states[row : row + 1].view(np.uint8)[:] = 0
        self.latches[row] = self.latest["steps"][row] = 0
        head = self.heads[row]
        head["scored"], head["time"], head["started"] = 0, NO_TIME, False

    def remove(self, row: int) -> None:
        del self.rows[self.keys[row]]
        self.keys[row] = ""
        for column in self._columns():
            column[row : row + 1].view(np.uint8)[:] = 0
        self.parameters.pop(row, None)
        self.held.pop(row, None)
        self._free.append(row)

    def _columns(self) -> tuple[Array, ...]:
        return self.heads, self.states, self.latches, self.marks, self.latest

    def _blank(self, rows: int) -> list[Array]:
        return [aligned_zeros((rows, *column.shape[1:]), column.dtype) for column in self._columns()]

    def _add(self, keys: list[str]) -> None:
        rows = [self._free.pop() for _ in keys[: len(self._free)]]
        start, end = len(self.keys), len(self.keys) + len(keys) - len(rows)
        if end > len(self.heads):
            # Fresh zeros cost no memory until they are written, so generous growth is cheap.
            grown = self._blank(2 * end)
            for new, old in zip(grown, self._columns(), strict=True):
                new[:start] = old[:start]
            self.heads, self.states, self.latches, self.marks, self.latest = grown
        rows += range(start, end)
        self.keys += [""] * (end - start)
        for key, row in zip(keys, rows, strict=True):
            self.keys[row], self.rows[key] = key, row
        self.heads["time"][rows] = NO_TIME
        self.heads["stream"][rows] = [stream_of(key, self._seed) for key in keys]
        self.marks["offset"][rows] = -1
        if self.on_new_key:
            for row in rows:
                self.on_new_key(row)
