"""Keeping, reversing and sorting more rows than memory should hold."""

import heapq
import io
import itertools
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from driftline.errors import InputError

Item = TypeVar("Item")

IN_MEMORY_BYTES = 2**21
CHUNK_ITEMS = 128
RUN_ITEMS = 128 * CHUNK_ITEMS


class Spool(Generic[Item]):
    """A list in a temporary file. That has no name, so only this process's own pickles are loaded."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._starts: list[int] = []
        self._chunk: list[Item] = []

    def append(self, item: Item) -> None:
        self._chunk.append(item)
        if len(self._chunk) == CHUNK_ITEMS:
            try:
                self._starts.append(self._file.seek(0, io.SEEK_END))
                self._file.write(pickle.dumps(self._chunk))
            except OSError as error:
                raise InputError(f"cannot write a temporary file: {error.strerror}; set TMPDIR") from None
            self._chunk = []

    def extend(self, items: Iterable[Item]) -> None:
        for item in items:
            self.append(item)

    def __len__(self) -> int:
        return len(self._starts) * CHUNK_ITEMS + len(self._chunk)

    def __iter__(self) -> Iterator[Item]:
        return self.between(0, len(self))

    def __reversed__(self) -> Iterator[Item]:
        for number in range(len(self._starts), -1, -1):
            yield from reversed(self._load(number))

    def between(self, start: int, stop: int) -> Iterator[Item]:
        """`start` is at the start of a chunk, and `stop` at the end of one."""
        for at in range(start, min(stop, len(self)), CHUNK_ITEMS):
            yield from self._load(at // CHUNK_ITEMS)

    def _load(self, number: int) -> list[Item]:
        if number == len(self._starts):
            return self._chunk
        self._file.seek(self._starts[number])
        return list(pickle.load(self._file))


def sort(items: Iterator[Item], key: Callable[[Item], Any]) -> Iterator[Item]:
    """A stable merge sort."""
    spool = Spool[Item]()
    while run := sorted(itertools.islice(items, RUN_ITEMS), key=key):
        spool.extend(run)
    runs = (spool.between(start, start + RUN_ITEMS) for start in range(0, len(spool), RUN_ITEMS))
    return heapq.merge(*runs, key=key)
