"""The reorder window: each key's observations wait, and leave in time order.

One leaves when its key has seen a time at least the window later. That depends on the key's own
records alone, so it is the same for any batch split and in any replay.
"""

import bisect
import operator
from collections.abc import Iterable

import numpy as np

from driftline.declare.stepping import NO_TIME
from driftline.formats.records import Observations, Records
from driftline.numerics.jit import Array
from driftline.runtime.state.table import Held, StateTable

MOST_HELD = 1000  # per key; beyond it the oldest leaves early

Released = list[tuple[int, Held]]  # with each one's row
_time_of = operator.attrgetter("time")


def hold(
    table: StateTable, window: int, records: Records, observations: Observations, rows: Array
) -> Released:
    """Add observations, and return those that are now due. `window` is in microseconds."""
    released: Released = []
    originals, frontier = records.originals or records.values, dict[int, int]()
    columns = (rows, observations.times, observations.index, observations.values)
    for row, time, i, values in zip(*(column.tolist() for column in columns), strict=True):
        original = originals[i]
        arrival = Held(time, records.offsets[i], values, original if isinstance(original, bytes) else b"")
        if time != NO_TIME and time < frontier.setdefault(row, int(table.heads["time"][row])):
            released.append((row, arrival))  # too late to sort; the pipeline will refuse it
            continue
        waiting = table.held.setdefault(row, [])
        if time == NO_TIME:
            waiting.append(arrival)
            due = len(waiting)
        else:
            bisect.insort(waiting, arrival, key=_time_of)
            due = max(
                bisect.bisect_right(waiting, waiting[-1].time - window, key=_time_of),
                len(waiting) - MOST_HELD,
            )
        if due:
            released += [(row, each) for each in waiting[:due]]
            frontier[row] = max(frontier.get(row, NO_TIME), *map(_time_of, waiting[:due]))
            del waiting[:due]
        if not waiting:
            del table.held[row]
    return released


def release(table: StateTable, rows: Iterable[int]) -> Released:
    """Everything that these rows hold, due or not."""
    return [(row, each) for row in list(rows) for each in table.held.pop(row, ())]


def as_batch(table: StateTable, released: Released) -> tuple[Records, Observations]:
    keys = [table.keys[row] for row, _ in released]
    times, offsets, values, originals = zip(*(each for _, each in released), strict=True)
    observations = Observations(
        keys, np.array(times, np.int64), np.array(values, float), np.arange(len(keys))
    )
    return Records(keys, originals, offsets), observations
