"""The state of every key of one partition: contiguous arrays, a row per key."""

import numpy as np

from driftline.declare.stepping import HEAD, NO_TIME
from driftline.numerics.jit import Array
from driftline.numerics.layout import aligned_zeros
from driftline.numerics.random import stream_of
from driftline.runtime.latches import LATCH


class StateTable:
    def __init__(self, state: np.dtype, rules: int, seed: int) -> None:
        self.rows: dict[str, int] = {}
        self.keys: list[str] = []
        self.heads = np.zeros(0, HEAD)
        self.states = np.zeros(0, state)
        self.latches = np.zeros((0, rules), LATCH)
        self.offsets = np.zeros(0, np.int64)  # of each key's last record
        self._seed = seed

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def row_bytes(self) -> int:
        return sum(column.nbytes for column in self._blank(1))

    def rows_for(self, keys: list[str]) -> Array:
        """The row of each key. New keys get blank rows."""
        try:
            return np.fromiter(map(self.rows.__getitem__, keys), np.int64, len(keys))
        except KeyError:
            self._add([key for key in dict.fromkeys(keys) if key not in self.rows])
            return self.rows_for(keys)

    def _columns(self) -> tuple[Array, ...]:
        return self.heads, self.states, self.latches, self.offsets

    def _blank(self, rows: int) -> list[Array]:
        return [aligned_zeros((rows, *column.shape[1:]), column.dtype) for column in self._columns()]

    def _add(self, keys: list[str]) -> None:
        start, end = len(self.keys), len(self.keys) + len(keys)
        if end > len(self.heads):
            # Fresh zeros cost no memory until they are written, so generous growth is cheap.
            grown = self._blank(2 * end)
            for new, old in zip(grown, self._columns(), strict=True):
                new[:start] = old[:start]
            self.heads, self.states, self.latches, self.offsets = grown
        self.keys += keys
        self.rows.update(zip(keys, range(start, end), strict=True))
        self.heads["time"][start:end] = NO_TIME
        self.heads["stream"][start:end] = [stream_of(key, self._seed) for key in keys]
        self.offsets[start:end] = -1
