"""What kind of numbers a key sends: whether they are ever negative, two-valued, on a grid, or a counter."""

import math

import numpy as np

from driftline.numerics.jit import Record, kernel

RISES_TO_COUNT, RISES_BEFORE_RESET = 100, 10  # with no fall among them, either makes a counter
MOST_FALLS = 0.1  # the share of a counter's changes that may be falls, beyond which it is no counter
FINEST_GRID = 1e-6  # of a change; a finer one is no grid

VALUES = np.dtype(
    [(name, "f8") for name in ("last", "least", "most", "grid", "falling")]
    + [(name, "i8") for name in ("distinct", "changes", "rises", "falls", "is_counter")]
)


@kernel
def is_reset(values: Record, y: float) -> bool:
    return bool(0 <= y < values.last / 2)


@kernel
def note(values: Record, y: float, may_count: bool) -> None:
    """`distinct` counts up to 3. `grid` is the greatest common divisor of the changes, or 0."""
    if not values.distinct:
        values.last = values.least = values.most = y
        values.distinct = 1
    change = y - values.last
    if change:
        values.distinct = min(values.distinct + (y != values.least and y != values.most), 3)
        values.least, values.most = min(values.least, y), max(values.most, y)
        if values.grid or not values.changes:
            values.grid = _common_divisor(abs(change), values.grid, 1e-12 * max(abs(y), abs(values.last)))
        values.changes += 1
        _watch_for_counter(values, y, may_count)
    values.last = y


@kernel
def _common_divisor(change: float, grid: float, rounding: float) -> float:
    """Euclid's algorithm, for numbers that are known only to within `rounding`."""
    finest = max(FINEST_GRID * change, 1e3 * rounding) if grid else 0.0
    larger, smaller = change, grid
    while smaller > max(1e-3 * finest, 1e-6 * min(larger, grid)):
        larger, smaller = smaller, abs(larger - smaller * np.rint(larger / smaller))
    return larger if larger >= finest or larger == grid else 0.0


@kernel
def _watch_for_counter(values: Record, y: float, may_count: bool) -> None:
    resets = values.rises >= RISES_BEFORE_RESET and is_reset(values, y)
    falls = y < values.last and not resets
    values.rises += y > values.last
    values.falls += falls
    values.falling += (falls - values.falling) / RISES_TO_COUNT
    if values.is_counter:
        values.is_counter = values.falling < MOST_FALLS
    elif not values.falls and values.least >= 0:
        values.is_counter = resets or (may_count and values.rises >= RISES_TO_COUNT)


@kernel
def bounded(c: Record, values: Record, y: float) -> float:
    """y, within the settings' bounds or else those that the key has always kept."""
    floor, ceiling = c.floor, c.ceiling
    if math.isnan(floor):
        floor = 0.0 if values.least >= 0 else -math.inf
    if values.distinct == 2 and values.changes > 2:
        floor, ceiling = max(floor, values.least), min(ceiling, values.most)
    return float(min(max(y, floor), ceiling))


@kernel
def on_grid(values: Record, y: float) -> float:
    """The nearest value that the key could send."""
    if not values.grid or values.changes < 3:
        return y
    return float(values.last + values.grid * np.rint((y - values.last) / values.grid))


@kernel
def beyond_rounding(values: Record, y: float, expected: float, residual: float) -> float:
    """The residual; but 0 at the value nearest that expected, and NaN, as unheard of, off the key's grid."""
    ticks = (y - values.last) / values.grid
    if abs(ticks - np.rint(ticks)) > 1e-3 and not values.is_counter:
        return math.nan
    return 0.0 if abs(y - expected) < values.grid / 2 else residual
