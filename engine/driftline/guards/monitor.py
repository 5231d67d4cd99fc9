"""A watch on one series of readings, for a model that learns their scale: is it stuck, did it begin badly?"""

import numpy as np

from driftline.guards.checks import extend, is_stuck
from driftline.numerics.jit import Record, inline_kernel

FIRST_CHANGES, LATER_CHANGES, WILD_RATIO = 5, 8, 15.0

MONITOR = np.dtype(
    [(name, "i8") for name in ("count", "repeats", "changes")]
    + [(name, "f8") for name in ("last", "first", "later")]  # a reading, and two largest changes
)


@inline_kernel
def watch(c: Record, monitor: Record, y: float) -> bool:
    """Note a reading. Says whether to learn from it: a stuck feed would teach that there is no noise."""
    change = abs(y - monitor.last) if monitor.count else 0.0
    monitor.count, monitor.last = monitor.count + 1, y
    monitor.repeats = extend(monitor.repeats, change == 0)
    monitor.changes += change > 0
    if monitor.changes <= FIRST_CHANGES:
        monitor.first = max(monitor.first, change)
    else:
        monitor.later = max(monitor.later, change)
    return bool(monitor.changes and not is_stuck(c, monitor.repeats))


@inline_kernel
def began_wildly(monitor: Record) -> bool:
    """Whether the first changes dwarf the next few: an outlier from before there was a scale to judge it."""
    due = monitor.changes == FIRST_CHANGES + LATER_CHANGES
    return bool(due and monitor.first > WILD_RATIO * monitor.later)
