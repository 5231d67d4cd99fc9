"""Calling a model's kernel on a batch, with the keys shared among threads."""

import functools
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from driftline.declare import Model
from driftline.declare.backfill import Backfills, refuse_late
from driftline.declare.model import LOGLIK, record_of
from driftline.guards.wrapper import guarded_kernel
from driftline.numerics.jit import Array
from driftline.numerics.layout import aligned_zeros, layout_of, record_holding
from driftline.runtime.processing.batch_loop import REPORT, batch_kernel
from driftline.runtime.state.table import StateTable
from driftline.settings import microseconds

# State size stands in for cost. Below these, grouping by key or waking a thread costs more than it saves.
GROUP_FROM_STATE_BYTES = 512
THREAD_FROM_BATCH_BYTES = 2**20
IN_TURN = np.zeros(0, np.int64)  # in place of an order: the whole batch, as it came


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="kernel")


def writable(array: Array, kind: type) -> Array:
    """One dtype and layout for every call of a kernel, or numba would compile again mid-stream."""
    return array if array.dtype == kind and array.flags.carray else np.array(array, kind, order="C")


class Stepper:
    def __init__(self, model: Model, threads: int | None = None, refuse_duplicates: bool = False) -> None:
        kernel = self._kernel = guarded_kernel(model)
        self._refuse_duplicates = refuse_duplicates
        self.state_layout = layout_of(kernel.state)
        self._threads = threads or available_cores()
        self._constants = record_holding(kernel.constants)
        self._work = aligned_zeros(self._threads, layout_of(kernel.work)).reshape(-1, 1)
        self._reading, self._out = record_of(model.inputs()), record_of((LOGLIK, *model.outputs()))
        self._step_length = float(microseconds(model.step)) if model.step else 0.0
        layouts = (self._constants.dtype, self.state_layout, self._work.dtype, self._reading, self._out)
        backfill = model.backfill_step() if isinstance(model, Backfills) else refuse_late
        self._advance = batch_kernel(kernel.step, backfill, layouts)

    def can_run(self, model: Model) -> bool:
        """Whether `model` differs from ours only in its constants."""
        kernel = guarded_kernel(model)
        ours = (self._kernel.step, self._constants.dtype, self.state_layout, self._work.dtype)
        return ours == (
            kernel.step,
            record_holding(kernel.constants).dtype,
            *map(layout_of, (kernel.state, kernel.work)),
        )

    def give_constants(self, table: StateTable, rows: int | Array, model: Model | None) -> None:
        """Run some keys with another model's constants, or with ours again for None."""
        table.heads["own"][rows] = model is not None
        if model is not None:
            if (last := int(np.max(rows))) + 1 >= len(self._constants):
                grown = aligned_zeros(2 * (last + 1), self._constants.dtype)
                grown[: len(self._constants)] = self._constants
                self._constants = grown
            self._constants[np.atleast_1d(rows) + 1] = record_holding(guarded_kernel(model).constants)

    def set_constant(self, name: str, value: float) -> bool:
        """Returns whether the kernel has one of that name."""
        if found := name in self._kernel.constants:
            self._constants[name] = value
        return found

    def run(
        self, table: StateTable, rows: Array, times: Array, values: Array, clocked: bool = False
    ) -> tuple[Array, Array, int]:
        """For values (n, inputs): outputs (n, outputs), reports (n,), and how many of those are unusual.

        If `clocked`, a repeated time takes no step, even where each observation would be one.
        """
        outputs, reports = np.empty((len(rows), self._out.itemsize // 8)), np.empty(len(rows), REPORT)
        readings = writable(values, np.float64).reshape(-1).view(self._reading)
        batch = (
            writable(rows, np.int64),
            writable(times, np.int64),
            readings,
            outputs.reshape(-1).view(self._out),
            reports,
        )

        def advance(work: Array, order: Array) -> int:
            unusual: int = self._advance(
                self._constants,
                table.heads,
                table.states,
                work,
                self._step_length or float(clocked),
                self._refuse_duplicates,
                order,
                *batch,
            )
            return unusual

        shares = self._shares(rows)
        each: Any = map if len(shares) == 1 else _pool(self._threads).map
        return outputs, reports, sum(each(advance, self._work, shares))

    def _shares(self, rows: Array) -> list[Array]:
        """The order of work for each thread. A key stays on one thread, and hot in its cache."""
        size = self.state_layout.itemsize
        if size < GROUP_FROM_STATE_BYTES:
            return [IN_TURN]
        order = np.argsort(rows, kind="stable")
        if self._threads == 1 or size * len(rows) < THREAD_FROM_BATCH_BYTES:
            return [order]
        grouped = rows[order]
        cuts = np.searchsorted(grouped, grouped[np.arange(self._threads) * len(rows) // self._threads])
        return [order[a:b] for a, b in itertools.pairwise([*cuts.tolist(), len(rows)]) if a < b]
