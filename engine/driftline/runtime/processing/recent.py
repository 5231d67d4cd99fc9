"""What is kept of each key's latest observations: its last estimate, and its last few distinct times.

A forecast starts from the one, and takes its spacing from the others.
"""

import functools
from typing import Any

import numpy as np

from driftline.declare.stepping import NO_TIME, OK, RESTARTED
from driftline.numerics.jit import Array, compile_entry
from driftline.runtime.state.table import StateTable

KEPT = 12  # enough weekdays to span two weekends
RING = np.dtype([("count", "u8"), ("times", "i8", (KEPT,))], align=True)


class Recent:
    """Fills `table.latest`, and a ring buffer of times for each row."""

    def __init__(self, table: StateTable) -> None:
        self._table = table
        self._rings = np.zeros(0, RING)

    def note(self, rows: Array, times: Array, outputs: Array, reports: Array) -> None:
        """Take in a batch that has just run. `rows` and `times` are writable, contiguous int64."""
        table = self._table
        self._reserve()
        # As plain words, so that models of every size share one compiled loop.
        latest, words = table.latest.view(np.int64), outputs.view(np.int64)
        _note_kernel()(self._rings, latest, table.heads, rows, times, words, reports)

    def times(self, row: int) -> Array:
        """Oldest first; none for a key without times."""
        if (last := self._table.heads["time"][row]) == NO_TIME:
            return np.zeros(0, np.int64)
        self._reserve()
        times = np.unique(self._rings["times"][row, : min(int(self._rings["count"][row]), KEPT)])
        return times if len(times) and times[-1] == last else np.array([last])

    def save(self, rows: list[int]) -> list[bytes]:
        self._reserve()
        stored, size = self._rings[rows].tobytes(), RING.itemsize
        used = self._rings["count"][rows].tolist()
        return [stored[i * size : (i + 1) * size] if count else b"" for i, count in enumerate(used)]

    def load(self, rows: list[int], stored: list[bytes]) -> None:
        """An entry of another size, as from a release that kept none, starts empty."""
        self._reserve()
        whole = (each if len(each) == RING.itemsize else bytes(RING.itemsize) for each in stored)
        self._rings[rows] = np.frombuffer(b"".join(whole), RING)

    def _reserve(self) -> None:
        if (size := len(self._table.heads)) > len(self._rings):
            grown = np.zeros(size, RING)
            grown[: len(self._rings)] = self._rings
            self._rings = grown


@functools.cache
def _note_kernel() -> Any:
    def note_latest(
        rings: Array, latest: Array, heads: Array, rows: Array, times: Array, outputs: Array, reports: Array
    ) -> None:
        """latest (keys · (2 + outputs),) has each key's count of steps, its time, and its outputs."""
        kept, width = np.uint64(KEPT), outputs.shape[1]
        for i in range(len(rows)):
            row, time, report = np.uint64(rows[i]), times[i], reports[i]
            if not RESTARTED <= report.status <= OK:
                continue
            if report.step == 0:  # the row may have had another key
                rings[row].count = 0
            if time != NO_TIME and not report.repeated:
                ring = rings[row]
                if ring.count and time <= ring.times[(ring.count - np.uint64(1)) % kept]:  # after a reset
                    ring.count = 0
                ring.times[ring.count % kept] = time
                ring.count += np.uint64(1)
            if report.step + 1 == heads[row].steps:
                start = rows[i] * (2 + width)
                latest[start], latest[start + 1] = report.step + 1, time
                for j in range(width):
                    latest[start + 2 + j] = outputs[i, j]

    return compile_entry(note_latest, distinct_arrays=True)
