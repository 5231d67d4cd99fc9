"""A long column of few keys, held as numbers so that no step handles a string for each row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftline.numerics.jit import Array


@dataclass
class CodedKeys(Sequence[str]):
    names: list[str]  # each is used at least once
    codes: Array  # (n,) int64 positions in `names`

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, position: Any) -> Any:
        return self.names[self.codes[position]]

    def __iter__(self) -> Iterator[str]:
        return map(self.names.__getitem__, self.codes.tolist())


def one_key(name: str, size: int) -> CodedKeys:
    return CodedKeys([name] if size else [], np.zeros(size, np.int64))


def whole_numbers(column: Array) -> CodedKeys | None:
    """Keys that are integers in a range no wider than the column is long; otherwise None."""
    if column.dtype.kind != "i" or column.ndim != 1 or not len(column):
        return None
    low, high = int(column.min()), int(column.max())
    if high - low > len(column):
        return None
    codes = np.subtract(column, low, dtype=np.int64) if low else column.astype(np.int64, copy=False)
    used = np.zeros(high - low + 1, bool)
    used[codes] = True
    names = list(map(str, (np.flatnonzero(used) + low).tolist()))
    return CodedKeys(names, codes if used.all() else (used.cumsum() - 1)[codes])


def as_array(keys: Sequence[str]) -> Array:
    if not isinstance(keys, CodedKeys):
        return np.array(keys, object)
    names = np.array(keys.names, object)
    return np.broadcast_to(names, len(keys)) if len(names) == 1 else names.take(keys.codes)
