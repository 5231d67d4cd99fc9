"""Wall-clock time in a kernel, for models whose seasons follow people through clock changes.

Subclass `LocalClock`, put `self.zone_constants()` among the kernel's constants, and call `zone_offset`.
The zone is a table of fixed size, so every zone runs the same compiled code.
"""

import bisect
import functools
import itertools
from datetime import datetime

import numpy as np
from pydantic import field_validator

from driftline.declare.model import Model
from driftline.numerics.jit import Array, Record, kernel
from driftline.settings import setting, zone_named

# In minutes since 1970. Before then and after 2100, a zone keeps the nearest offset.
SEARCHED = range(0, 130 * 525_960, 4 * 1440)  # no zone has changed its clocks twice in four days
MOST_CHANGES = 320
NEVER = np.iinfo(np.int32).max


class LocalClock(Model):
    """A model that is given its pipeline's `timezone`, unless it has its own."""

    timezone: str = setting("UTC", "The zone whose clock the seasons follow. Unset: the pipeline's.")

    @field_validator("timezone")
    @classmethod
    def _check_zone(cls, name: str) -> str:
        zone_named(name)
        return name

    def zone_constants(self) -> dict[str, Array]:
        changes, offsets = _offset_changes(self.timezone)
        return {"zone_changes": changes, "zone_offsets": offsets}


def zone_for(kind: type[Model], timezone: str) -> dict[str, str]:
    """The settings by which a pipeline's zone reaches a model of this kind."""
    return {"timezone": timezone} if issubclass(kind, LocalClock) and timezone != "UTC" else {}


@functools.cache
def _offset_changes(name: str) -> tuple[Array, Array]:
    """The minute of each change, and the seconds by which the clock was ahead of UTC until then."""
    zone = zone_named(name)

    def offset(minute: int) -> int:
        ahead = datetime.fromtimestamp(60 * minute, zone).utcoffset()
        return int(ahead.total_seconds()) if ahead else 0

    def next_change(start: int) -> int:
        minutes, before = range(start, start + SEARCHED.step + 1), offset(start)
        return minutes[bisect.bisect_left(minutes, True, key=lambda minute: offset(minute) != before)]

    pairs = zip(SEARCHED, itertools.pairwise(map(offset, SEARCHED)), strict=False)
    found = [next_change(start) for start, (before, after) in pairs if before != after][: MOST_CHANGES - 1]
    changes, offsets = np.full(MOST_CHANGES, NEVER, np.int32), np.zeros(MOST_CHANGES, np.int32)
    changes[: len(found)] = found
    offsets[: len(found) + 1] = [offset(minute) for minute in (0, *found)]
    return changes, offsets


@kernel
def zone_offset(c: Record, time: float) -> float:
    """Binary search for how far the wall clock is ahead of UTC at `time`. Both are in microseconds."""
    minute = min(time / 60e6, NEVER - 1)
    low, high = 0, MOST_CHANGES - 1
    while low < high:
        middle = (low + high) // 2
        if minute < c.zone_changes[middle]:
            high = middle
        else:
            low = middle + 1
    return float(1e6 * c.zone_offsets[low])
