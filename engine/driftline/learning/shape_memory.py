"""Nearest-neighbour novelty in bounded memory: how far is a point from all that came before?

The memory is a set of prototypes, as in leader clustering (Hartigan 1975). A point within `RADIUS` of one
refreshes it, and any other replaces the one least recently refreshed. Distances are in the caller's unit,
which may change from one point to the next.
"""

import math

import numpy as np

from driftline.numerics.elementary import max32
from driftline.numerics.jit import Array, Record, kernel

RADIUS = 0.25
# The radius widens so much if a prototype must go before this share of its life, and otherwise narrows.
WIDENING, WANTED = 0.005, 0.25
# What came from this far out is not familiar after one visit: its prototype counts as DOUBT further away.
GROSS, DOUBT = 10.0, 4.0
FURTHEST = np.float32(1e30)  # squared


def layout(dimensions: int, size: int) -> np.dtype:
    """`born` and `seen` are times, which may wrap round."""
    each = [("born", "i4", (size,)), ("seen", "i4", (size,)), ("doubts", "f4", (size,))]
    return np.dtype([("count", "i8"), ("widening", "f8"), ("points", "f4", (dimensions, size)), *each])


@kernel
def meet(memory: Record, point: Array, unit: float, now: int, ages: tuple[int, int], scratch: Array) -> float:
    """Remember a point (dimensions,), and give its distance from the nearest earlier one, or 0.

    A prototype counts once it is ages[0] old, so that what creeps cannot excuse itself, and until it has not
    been refreshed for ages[1]. scratch (2, size) is float32.
    """
    count, scale = memory.count, np.float32(min(1 / unit, 1e30))
    near, settled = scratch[0, :count], scratch[1, :count]  # minus the squared distances
    for i in range(count):
        near[i] = 0.0
    for j in range(len(memory.points)):
        x, row = np.float32(point[j]), memory.points[j]
        for i in range(count):
            gap = (row[i] - x) * scale
            near[i] -= gap * gap
    for i in range(count):
        is_kept = np.int32(now - memory.seen[i]) < ages[1]
        is_young = np.uint32(now - memory.born[i]) < ages[0]
        near[i] = max(near[i], -FURTHEST) if is_kept else -FURTHEST
        settled[i] = -np.float32(2) * FURTHEST if is_young else near[i] - memory.doubts[i]
    nearest = max32(settled) if count else -math.inf
    distance = math.sqrt(-nearest) if nearest >= -FURTHEST else 0.0
    _remember(memory, point, now, ages, near, distance)
    return distance


@kernel
def _remember(
    memory: Record, point: Array, now: int, ages: tuple[int, int], near: Array, distance: float
) -> None:
    nearest, at = max32(near) if len(near) else -FURTHEST, 0
    if -nearest <= (RADIUS + memory.widening) ** 2:
        while near[at] != nearest:
            at += 1
        if np.uint32(now - memory.born[at]) >= ages[0]:
            memory.doubts[at] = 0.0
    else:
        at = memory.count if memory.count < len(memory.seen) else _stalest(memory, now)
        if at < memory.count:
            is_wanted = np.int32(now - memory.seen[at]) < WANTED * ages[1]
            memory.widening = min(max(memory.widening + (WIDENING if is_wanted else -WIDENING), 0.0), 1.0)
        memory.count = max(memory.count, at + 1)
        for j in range(len(memory.points)):
            memory.points[j, at] = point[j]
        memory.born[at], memory.doubts[at] = now, DOUBT**2 * (distance > GROSS)
    memory.seen[at] = now


@kernel
def _stalest(memory: Record, now: int) -> int:
    stalest = longest = 0
    for i in range(len(memory.seen)):
        age = int(np.int32(now - memory.seen[i]))
        if age > longest:
            stalest, longest = i, age
    return stalest


@kernel
def forget_before(memory: Record, time: int) -> None:
    """Drop the prototypes that have not been refreshed since `time`."""
    for i in range(memory.count):
        if memory.seen[i] < time:
            memory.seen[i] = time - 2**30
