"""A filter's state after every observation of a series, newest first, in bounded memory.

One pass keeps a checkpoint every √T observations. Filters are deterministic, so the states
between are recomputed by replay. Several stretches replay side by side as if they were keys,
which needs no kernel but the live one.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from driftline.declare import Model
from driftline.declare.smoothing import Trace
from driftline.declare.stepping import BROKEN, NO_TIME
from driftline.numerics.jit import Array
from driftline.numerics.layout import aligned_zeros
from driftline.offline.series import Progress, Reject, Series
from driftline.runtime.processing.batch_loop import REPORT
from driftline.runtime.processing.pipeline import refusals
from driftline.runtime.processing.stepper import Stepper
from driftline.runtime.state.table import StateTable
from driftline.settings import microseconds

REPLAY_BYTES = 2**24  # of states at a time, or one stretch if that is more


class Run:
    """One key's series through a model: `outputs` (T, columns) and `reports` (T,)."""

    def __init__(self, model: Model, series: Series, progress: Progress, checkpoints: bool = False) -> None:
        self._model, self._series, self._stepper = model, series, Stepper(model, threads=1)
        self._stretch = math.isqrt(len(series)) + 1
        starts = range(0, len(series), self._stretch)
        live = self._table(1)
        self._saved = self._table(len(starts) * checkpoints)
        self.outputs = np.zeros((len(series), len(model.output_columns)))
        self.reports = np.zeros(len(series), REPORT)
        for number, start in enumerate(starts):
            if checkpoints:
                self._saved.heads[number], self._saved.states[number] = live.heads[0], live.states[0]
            at = np.arange(start, min(start + self._stretch, len(series)))
            self.outputs[at], self.reports[at] = self._advance(live, np.zeros_like(at), at)
            progress(len(at))

    def _table(self, rows: int) -> StateTable:
        table = StateTable(self._stepper.state_layout, 0, getattr(self._model, "seed", 0))
        table.rows_for([self._series.key, *(f"{self._series.key} {i}" for i in range(1, rows))])
        return table

    def _advance(self, table: StateTable, rows: Array, at: Array) -> tuple[Array, Array]:
        return self._stepper.run(table, rows, self._series.times[at], self._series.values[at])[:2]

    def accepted(self, reject: Reject) -> Series:
        """The observations that the kernel took; the others go to `reject`."""
        series = self._series
        taken, problems = refusals(self._model, self.reports["status"], series.times, series.index)
        for index, problem in problems.items():
            reject(index, problem)
        return Series(series.key, series.times[taken], series.values[taken], series.index[taken])

    def backwards(self, whole: bool = False) -> Iterator[tuple[slice, Trace, bool]]:
        """Rows, their trace, and whether nothing follows on from them. It uses up the checkpoints.

        No observation may have been refused. One that broke the filter is left out.
        """
        size, broken = len(self._series), np.flatnonzero(self.reports["status"] == BROKEN)
        spans = self._spans()
        block = self._stretch * max(REPLAY_BYTES // (self._stretch * self._stepper.state_layout.itemsize), 1)
        block = max(block, size) if whole else block
        for start in reversed(range(0, size, block)):
            end = min(start + block, size)
            states = self._replay(start, end)
            cuts = broken[(start <= broken) & (broken < end)].tolist()
            for before, high in reversed(list(itertools.pairwise([start - 1, *cuts, end]))):
                low = before + 1
                if low < high:
                    rows = slice(low, high)
                    trace = Trace(
                        states[low - start : high - start],
                        dict(zip(self._model.output_columns, self.outputs[rows].T, strict=True)),
                        dict(zip(self._model.input_columns, self._series.values[rows].T, strict=True)),
                        spans[rows],
                        int(self._saved.heads["stream"][0]),
                        low,
                    )
                    yield rows, trace, high == size or self.reports["status"][high] == BROKEN

    def _replay(self, start: int, end: int) -> Array:
        states = aligned_zeros(end - start, self._stepper.state_layout)
        for offset in range(min(self._stretch, end - start)):
            at = np.arange(start + offset, end, self._stretch)
            rows = at // self._stretch
            self._advance(self._saved, rows, at)
            states[offset :: self._stretch] = self._saved.states[rows[0] : rows[-1] + 1]
        return states

    def _spans(self) -> Array:
        """The `dt` of the tick that follows each observation."""
        times = self._series.times
        spans, latest = np.ones(len(times) - 1), np.maximum.accumulate(times)[:-1]
        if self._model.step:
            timed = (times[1:] != NO_TIME) & (latest != NO_TIME)
            spans[timed] = (times[1:][timed] - latest[timed]) / microseconds(self._model.step)
        return np.append(spans, 0.0)
