"""Each key's last few distinct times, from which a forecast takes its spacing."""

import functools
from typing import Any

import numpy as np

from driftline.declare.stepping import NO_TIME, OK, RESTARTED
from driftline.numerics.jit import Array, compile_entry

KEPT = 12  # enough weekdays to span two weekends

# `steps` is the key's count after the last time. If the key's own differs, the ring is of a former tenant.
RING = np.dtype([("steps", "i8"), ("count", "i8"), ("times", "i8", (KEPT,))], align=True)


class RecentTimes:
    """A ring buffer for each row of a state table."""

    def __init__(self) -> None:
        self._rings = np.zeros(0, RING)

    def note(self, size: int, rows: Array, times: Array, reports: Array) -> None:
        """Take in a batch that has run on a table of `size` rows."""
        self._reserve(size)
        _note_kernel()(self._rings, *(np.require(x, np.int64, ["C", "W"]) for x in (rows, times)), reports)

    def of(self, row: int, steps: int, last: int) -> Array:
        """Oldest first, for a key whose last observation of `steps` was at `last`."""
        if last == NO_TIME:
            return np.zeros(0, np.int64)
        if row < len(self._rings) and (ring := self._rings[row])["steps"] == steps:
            times = np.sort(ring["times"][: ring["count"]])
            if len(times) and times[-1] == last:
                return times
        return np.array([last])

    def save(self, rows: list[int]) -> list[bytes]:
        self._reserve(max(rows, default=0) + 1)
        stored, size = self._rings[rows].tobytes(), RING.itemsize
        return [stored[at : at + size] for at in range(0, len(stored), size)]

    def load(self, rows: list[int], stored: list[bytes]) -> None:
        """An entry of another size, as from a release that kept none, starts empty."""
        self._reserve(max(rows, default=0) + 1)
        whole = (each if len(each) == RING.itemsize else bytes(RING.itemsize) for each in stored)
        self._rings[rows] = np.frombuffer(b"".join(whole), RING)

    def _reserve(self, size: int) -> None:
        if size > len(self._rings):
            grown = np.zeros(2 * size, RING)
            grown[: len(self._rings)] = self._rings
            self._rings = grown


@functools.cache
def _note_kernel() -> Any:
    def note_times(rings: Array, rows: Array, times: Array, reports: Array) -> None:
        for i in range(len(rows)):
            if not RESTARTED <= reports[i].status <= OK:
                continue
            ring, time = rings[np.uint64(rows[i])], times[i]
            if ring.steps != reports[i].step or time < ring.times[(ring.count - 1) % KEPT]:
                ring.count = 0
            ring.steps = reports[i].step + 1
            if time != NO_TIME and not (reports[i].repeated and ring.count):
                ring.times[ring.count % KEPT] = time
                ring.count += 1

    return compile_entry(note_times, distinct_arrays=True)
