"""The one loop that every model runs in: a batch of observations against a table of keys."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from driftline.declare.stepping import BROKEN, NO_TIME, OK, Tick
from driftline.numerics.jit import Array, compile_entry, inline_kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import fill

# Statuses that the loop gives, beside those of a step.
LATE = -3
DUPLICATE = -4
BACKFILLED = -5  # late, but taken: neither an estimate nor a refusal

# What the loop keeps for each key beside the model's state. Times are microseconds since 1970.
HEAD = np.dtype(
    [("steps", "i8"), ("scored", "i8"), ("time", "i8"), ("stream", "u8"), ("started", "?"), ("own", "?")],
    align=True,
)
# What it reports for each observation: the key's counts as they stood when it arrived.
REPORT = np.dtype([("step", "i8"), ("scored", "i4"), ("status", "i2"), ("repeated", "?")], align=True)


@inline_kernel
def _unset_infinite(numbers: Array) -> None:
    found = False
    for j in range(len(numbers)):
        found |= abs(numbers[j]) == math.inf
    if found:  # so seldom that looking first is the quicker way
        for j in range(len(numbers)):
            numbers[j] = numbers[j] if math.isfinite(numbers[j]) else math.nan


@functools.cache
def batch_kernel(
    step: Callable[..., int], backfill: Callable[..., bool], layouts: tuple[np.dtype, ...]
) -> Any:
    """The loop with `step` and `backfill` compiled in, specialised to one set of record layouts."""

    def advance(
        constants: Array,
        heads: Array,
        states: Array,
        work: Array,
        step_length: float,
        refuse_duplicates: bool,
        order: Array,
        rows: Array,
        times: Array,
        readings: Array,
        outs: Array,
        reports: Array,
    ) -> int:
        """Run observation i on key rows[i], for each i in order; or in turn, if order is empty.

        Returns how many reports are out of the ordinary: repeated, or not OK.

        heads, states: (keys,). rows, times, readings, outs, reports: (batch,). work: (1,).
        What `step` leaves unset or infinite in its `out` becomes NaN.
        constants[0] is the pipeline's, and constants[row + 1] a key's `own`, if it has any.
        """
        ordinary, count = 0, len(order) or len(rows)
        for position in range(count):
            i = np.uint64(order[position] if len(order) else position)  # no check for negative indices
            row, time, report = np.uint64(rows[i]), times[i], reports[i]
            head = heads[row]
            report.step, report.scored = head.steps, min(head.scored, 2**31 - 1)
            report.repeated, dt = False, 1.0
            numbers = as_numbers(outs[i])
            fill(numbers, math.nan)
            own = constants[rows[i] + 1] if head.own else constants[0]
            if time != NO_TIME and head.time != NO_TIME:
                report.repeated = time == head.time
                if time < head.time or (report.repeated and refuse_duplicates):
                    report.status = DUPLICATE if report.repeated else LATE
                    ago = (head.time - time) / step_length if head.started and step_length > 0 else 0.0
                    if ago > 0 and backfill(own, states[row], readings[i], ago):
                        report.status = BACKFILLED
                    continue
                if step_length > 0:
                    dt = (time - head.time) / step_length
            tick = Tick(
                not head.started, head.steps, dt, float(head.steps if time == NO_TIME else time), head.stream
            )
            report.status = step(own, states[row], work[0], readings[i], tick, outs[i])
            _unset_infinite(numbers)
            if report.status > OK:
                continue
            ordinary += report.status == OK and not report.repeated
            head.steps += 1
            head.time = max(time, head.time)
            head.started = report.status != BROKEN
            head.scored = head.scored + math.isfinite(outs[i].loglik) if head.started else 0
            if not head.started:
                raw = states[rows[i] : rows[i] + 1].view(np.uint8)
                for byte in range(len(raw)):
                    raw[byte] = 0
        return count - ordinary

    return compile_entry(advance, [str(layout) for layout in layouts], distinct_arrays=True)
