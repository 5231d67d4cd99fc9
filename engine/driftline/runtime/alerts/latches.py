"""Threshold alerts with hysteresis and debouncing: one latch per key and rule, which is quiet or raised."""

import functools
import math
from typing import Any

import numpy as np

from driftline.declare.stepping import NO_TIME, OK, RESTARTED
from driftline.numerics.jit import Array, Record, compile_entry, inline_kernel

# `clock` values are event time in microseconds; `step` values count a key's observations.
LATCH = np.dtype(
    [
        ("raised", "i4"),
        ("run", "i4"),  # breaching observations in a row
        ("run_clock", "i8"),  # when that run began
        ("episodes", "i8"),
        ("changed_step", "i8"),  # when it was last raised or cleared
        ("changed_clock", "i8"),
    ],
    align=True,
)
RULE = np.dtype(
    [("column", "i8")]
    + [(name, "f8") for name in ("direction", "threshold", "clear")]
    + [(name, "i8") for name in ("min_steps", "min_clock", "cooldown_steps", "cooldown_clock", "warmup")],
    align=True,
)
# The last two tell the episode from all others: the step and clock at which it was raised.
EVENT = np.dtype([(name, "i8") for name in ("estimate", "rule", "raised", "step", "clock")], align=True)


@inline_kernel
def _should_flip(rule: Record, latch: Record, value: float, step: int, clock: int) -> bool:
    """Whether to clear, at the `clear` level, or to raise, after a long enough run. Updates the run."""
    if latch.raised:
        return bool(rule.direction * (value - rule.clear) <= 0)
    if rule.direction * (value - rule.threshold) <= 0:
        latch.run = 0
        return False
    if latch.run == 0:
        latch.run_clock = clock
    latch.run = min(latch.run + 1, 2**31 - 1)
    lasted = latch.run >= rule.min_steps and clock - latch.run_clock >= rule.min_clock
    rested = (
        step - latch.changed_step > rule.cooldown_steps and clock - latch.changed_clock >= rule.cooldown_clock
    )
    return bool(lasted and (rested or latch.episodes == 0))


@functools.cache
def latch_kernel() -> Any:
    def run_latches(
        rules: Array,
        latches: Array,
        rows: Array,
        values: Array,
        reports: Array,
        times: Array,
        untimed_step: int,
        muted: bool,
        events: Array,
    ) -> int:
        """Advance latches (keys, rules) over estimates values (n, outputs); returns how many events, by rule.

        A muted replay never flips a latch: each flip that was published is already in a snapshot.
        """
        count = 0
        for r in range(len(rules)):
            rule = rules[r]
            for i in range(len(rows)):
                latch, value = latches[np.uint64(rows[i]), r], values[i, np.uint64(rule.column)]
                if not (latch.raised or latch.run or rule.direction * (value - rule.threshold) > 0):
                    continue  # quiet and within the threshold, as nearly all are
                refused = not RESTARTED <= reports[i].status <= OK
                if refused or math.isnan(value) or reports[i].scored < rule.warmup:
                    continue
                step = reports[i].step
                clock = step * untimed_step if times[i] == NO_TIME else times[i]
                if _should_flip(rule, latch, value, step, clock) and not muted:
                    event = events[count]
                    event.estimate, event.rule, event.raised = i, r, not latch.raised
                    event.step = step if event.raised else latch.changed_step
                    event.clock = clock if event.raised else latch.changed_clock
                    latch.raised = event.raised
                    latch.run = 0
                    latch.changed_step, latch.changed_clock = step, clock
                    latch.episodes += event.raised
                    count += 1
        return count

    return compile_entry(run_latches, distinct_arrays=True)
