"""From the paths' beliefs about where the trend changed to one finding per change.

A path's `changes` has bit a set if it changed a readings ago. Paths disagree on dates, so each
change found cancels the nearest bit of every path; what is left has yet to be found.
"""

import math

import numpy as np

from driftline.models.general.trend.paths import HISTORY
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import fill

SLACK = 3  # readings by which two dates for a fresh change may differ
YOUNGEST = 2  # readings that must follow a change before it is found
RATE_MEMORY = 5000.0  # readings

LEDGER = layout_of(
    dict.fromkeys(("readings", "count", "resting"), "i8")
    | dict.fromkeys(("dates", "slacks"), ("i8", (HISTORY,)))
    | {"times": ("f8", (HISTORY,)), "latest": "f8"}
    | dict.fromkeys(("found", "steps"), "f8")  # fading counts, which give the key's own rate of change
)


def workspace(leaves: int) -> np.dtype:
    return layout_of(
        {"count": "i8", "bits": ("i8", (leaves,)), "weights": ("f8", (leaves,)), "mass": ("f8", (HISTORY,))}
    )


@inline_kernel
def _lowest(bits: int) -> int:
    return math.frexp(float(bits & -bits))[1] - 1


@kernel
def note_reading(ledger: Record, work: Record, time: float, span: float) -> None:
    """Start a tally, and drop the findings that no remembered change can match."""
    ledger.readings += 1
    ledger.found *= 1 - 1 / RATE_MEMORY
    ledger.steps += span - ledger.steps / RATE_MEMORY
    ledger.times[ledger.readings % HISTORY] = time
    kept = work.count = 0
    for i in range(ledger.count):
        if ledger.readings - ledger.dates[i] - ledger.slacks[i] < HISTORY:
            ledger.dates[kept], ledger.slacks[kept] = ledger.dates[i], ledger.slacks[i]
            kept += 1
    ledger.count = kept
    fill(work.mass, 0.0)


@kernel
def tally(ledger: Record, work: Record, bits: int, weight: float) -> None:
    """Count one path's changes that have not been found."""
    for i in range(ledger.count):
        age, nearest, distance, rest = ledger.readings - ledger.dates[i], 0, ledger.slacks[i] + 1, bits
        while rest:
            if abs(_lowest(rest) - age) <= distance:
                nearest, distance = rest & -rest, abs(_lowest(rest) - age)
            rest &= rest - 1
        bits ^= nearest
    if bits:
        work.bits[work.count], work.weights[work.count] = bits, weight
        work.count += 1
    while bits:
        work.mass[_lowest(bits)] += weight
        bits &= bits - 1


@inline_kernel
def _around(age: int) -> tuple[int, int]:
    """The ages that count as one change. A change that took longer to show is dated less sharply."""
    return max(age - SLACK - age // 3, YOUNGEST), min(age + SLACK + age // 3 + 1, HISTORY)


@kernel
def _likeliest_age(mass: Array) -> int:
    """The peak of the stretch most likely to hold a change."""
    best, peak = -1.0, YOUNGEST
    for centre in range(YOUNGEST, HISTORY, SLACK):
        (low, high), total = _around(centre), 0.0
        top = low
        for age in range(low, high):
            total += mass[age]
            top = age if mass[age] > mass[top] else top
        if total > best:
            best, peak = total, top
    return peak


@kernel
def record(ledger: Record, age: int, slack: int) -> None:
    """From now on, cancel each path's nearest change within `slack` readings of this one."""
    ledger.dates[ledger.count], ledger.slacks[ledger.count] = ledger.readings - age, slack
    ledger.count += 1
    ledger.found += 1


@kernel
def find(ledger: Record, work: Record, confidence: float) -> tuple[int, float]:
    """The age of a change that has just become probable, or −1; and the probability of a new change.

    None is found twice running, so that an alert can clear in between.
    """
    age = _likeliest_age(work.mass)
    low, high = _around(age)
    settled = fresh = 0.0
    for i in range(work.count):
        settled += work.weights[i] if work.bits[i] & ((1 << high) - (1 << low)) else 0.0
        fresh += work.weights[i] if work.bits[i] & ((2 << SLACK) - 1) else 0.0
    ledger.resting = settled >= confidence and not ledger.resting and ledger.count < HISTORY
    if ledger.resting:
        record(ledger, age, SLACK + age)
    return age if ledger.resting else -1, min(max(settled, fresh), 1.0)
