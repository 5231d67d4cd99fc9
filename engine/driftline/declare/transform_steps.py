"""The kernels that `transform.py` puts around a model's step.

`with_band` alone serves a model with no transform and no bounds. Otherwise `with_mapping` is outermost,
and passes on a copy of the reading, which `with_unwrapping` or `with_differencing` may change in place.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from driftline.declare.stepping import OK, Tick
from driftline.numerics.jit import Record, inline_kernel, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import copy_vector

Step = Callable[..., int]

PLAIN, LOG, COUNT, ANGLE, RATE = range(5)
NOT_POSITIVE, BELOW_FLOOR, ABOVE_CEILING = range(101, 104)  # refusals, clear of any model's own
ANSCOMBE = 3 / 8  # with it, 2·√(count + 3/8) has nearly the same variance at any Poisson mean

# For an angle, `last` is the direction now, unwrapped. For a counter it is the last reading, and its time.
MEMORY = np.dtype([("seen", "i8"), ("last", "f8"), ("time", "f8")])
UNTIMED, TIMED = 1, 2


@inline_kernel
def forward(kind: int, y: Any) -> Any:
    """Readings on the filter's scale. Like the next two, it also takes arrays when called from Python."""
    if kind == LOG:
        return np.log(y)
    return 2 * np.sqrt(y + ANSCOMBE) if kind == COUNT else y


@inline_kernel
def inverse(kind: int, z: Any) -> Any:
    if kind == LOG:
        return np.exp(z)
    return np.maximum(z, 0.0) ** 2 / 4 - ANSCOMBE if kind == COUNT else z


@inline_kernel
def stretch(kind: int, y: Any) -> Any:
    """dy/dz: how much of the original scale one unit of the filter's covers, at y."""
    if kind == LOG:
        return y
    return np.sqrt(y + ANSCOMBE) if kind == COUNT else 1.0


@inline_kernel
def restore(kind: int, floor: float, ceiling: float, z: Any) -> Any:
    """A quantile on the filter's scale, as the same quantile of the bounded original. NaN stays NaN."""
    return np.minimum(np.maximum(inverse(kind, z), floor), ceiling)


@functools.cache
def with_band(inner: Step) -> Step:
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        status = inner(c, state, work, reading, tick, out)
        out.forecast_lo = out.forecast - c.band * out.forecast_sd
        out.forecast_hi = out.forecast + c.band * out.forecast_sd
        return status

    return inline_kernel(step)


@functools.cache
def with_mapping(inner: Step) -> Step:
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        y = reading.value
        if c.transform == LOG and y <= 0:
            return NOT_POSITIVE
        if c.transform < ANGLE and (y < c.floor or y > c.ceiling):
            return BELOW_FLOOR if y < c.floor else ABOVE_CEILING
        copy_vector(as_numbers(reading), as_numbers(work.transformed))
        work.transformed.value = forward(c.transform, y)
        status = inner(c, state, work, work.transformed, tick, out)
        out.loglik -= math.log(stretch(c.transform, y))
        for i in range(len(c.estimates)):
            _restore_estimate(c, c.estimates[i], out)
        return status

    return kernel(step)


@kernel
def _restore_estimate(c: Record, places: Any, out: Record) -> None:
    """`places` (4,) are those of NAME, NAME_sd, NAME_lo and NAME_hi. The deviation is by the delta method."""
    numbers = as_numbers(out)
    z, half = numbers[places[0]], c.band * numbers[places[1]]
    if c.transform == ANGLE:  # the band is left unwrapped, so that its ends stay in order
        turn = c.ceiling - c.floor
        centre, half = c.floor + (z - c.floor) % turn, np.minimum(half, turn / 2)
        low, high = centre - half, centre + half
    else:
        centre = restore(c.transform, c.floor, c.ceiling, z)
        low = restore(c.transform, c.floor, c.ceiling, z - half)
        high = restore(c.transform, c.floor, c.ceiling, z + half)
    numbers[places[0]] = centre
    numbers[places[1]] *= stretch(c.transform, centre)
    numbers[places[2]], numbers[places[3]] = low, high


@functools.cache
def with_unwrapping(inner: Step) -> Step:
    """Of the readings that are whole turns apart, filter the one nearest the present direction."""

    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        memory, turn = state.transform, c.ceiling - c.floor
        if memory.seen:
            reading.value += turn * np.rint((memory.last - reading.value) / turn)
        status = inner(c, state, work, reading, tick, out)
        estimate = as_numbers(out)[c.direction]
        direction = estimate if math.isfinite(estimate) else reading.value
        if status <= OK and not math.isnan(direction):
            memory.seen, memory.last = 1, direction
        return status

    return kernel(step)


@functools.cache
def with_differencing(inner: Step) -> Step:
    """Filter a counter's rise per second. How far it rose across a reset is unknown, so that is missing."""

    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        memory, count = state.transform, reading.value
        clock = UNTIMED if tick.time == tick.step else TIMED
        gap = (tick.time - memory.time) / (1e6 if clock == TIMED else 1.0)
        follows = memory.seen == clock and count >= memory.last
        rate = (count - memory.last) / gap if follows and gap > 0 else math.nan
        reading.value = rate if c.floor <= rate <= c.ceiling else math.nan
        status = inner(c, state, work, reading, tick, out)
        out.rate = rate
        out.loglik -= math.log(gap)
        # A rise in no time is left for the next reading to count.
        if status <= OK and not (math.isnan(count) or (follows and gap == 0)):
            memory.seen, memory.last, memory.time = clock, count, tick.time
        return status

    return kernel(step)
