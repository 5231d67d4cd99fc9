"""A particle model's table of parameters, and the maps between their ranges and the whole real line.

θ (k, n) float32 has a row per parameter. In a kernel the table is work.table (k,): a copy of the
constant one, which the model's `prepare` may change.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple
from numpy import float32 as f32

from driftline.filters.particle import driver, smc
from driftline.numerics.elementary import ONE, Float, atanh32, clamp, exp32, log32, tanh32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import fill

# From the free value u:  low + width·u,  exp(u),  low + width/(1 + exp(−u)),  tanh(u)
LINEAR, LOG, LOGIT, FISHER = range(4)


class Parameter(NamedTuple):
    value: float  # the prior's centre, or the value itself if it is held
    scale: int = LINEAR
    low: float = 0.0
    width: float = 1.0
    # On the free scale: the prior's standard deviation, the least that the cloud keeps, and u's limits.
    spread: float = 1.0
    floor: float = 0.0
    least: float = -math.inf
    most: float = math.inf
    held: bool = False


ROW = np.dtype([(name, "f8") for name in Parameter._fields])


def table_of(parameters: Iterable[Parameter]) -> Array:
    return np.array(list(parameters), ROW)


def within(value: float, low: float, high: float, spread: float, floor: float = 0.0) -> Parameter:
    """A parameter with a range. Beyond a logit of ±8 the readings could not call it back."""
    return Parameter(value, LOGIT, low, high - low, spread, floor, least=-8, most=8)


@inline_kernel
def value_of(theta: Any, parameter: int, i: int) -> Float:
    """Particle i's parameter, where theta may be a tuple that all particles share."""
    if isinstance(theta, tuple):  # settled at compile time
        return theta[parameter]
    return theta[parameter, i]


@inline_kernel
def load(c: Record, work: Record) -> None:
    for k in range(len(c.table)):
        work.table[k] = c.table[k]


@kernel
def free_centre(row: Record) -> float:
    """The value on the free scale."""
    place = (row.value - row.low) / row.width
    if row.scale == LOGIT:
        place = clamp(place, 1e-4, 1 - 1e-4)
        return math.log(place / (1 - place))
    return math.log(place) if row.scale == LOG else math.atanh(place) if row.scale == FISHER else float(place)


@kernel
def unconstrain(table: Array, theta: Array) -> None:
    """θ ← u, in place."""
    for k in range(len(theta)):
        values, scale, low, width = theta[k], table[k].scale, f32(table[k].low), f32(table[k].width)
        if scale == LOGIT:
            for i in range(len(values)):
                place = clamp((values[i] - low) / width, f32(1e-9), f32(1 - 1e-7))
                values[i] = log32(place / (ONE - place))
        elif scale == LOG:
            for i in range(len(values)):
                values[i] = log32(values[i])
        elif scale == FISHER:
            for i in range(len(values)):
                values[i] = atanh32(values[i])
        else:
            for i in range(len(values)):
                values[i] = (values[i] - low) / width


@kernel
def confine(table: Array, free: Array) -> None:
    """Keep each u within its limits."""
    for k in range(len(free)):
        least, most = f32(table[k].least), f32(table[k].most)
        for i in range(free.shape[1]):
            free[k, i] = clamp(free[k, i], least, most)


@kernel
def constrain(table: Array, theta: Array) -> None:
    """u ← θ, in place. A held parameter takes its value, whatever its u."""
    for k in range(len(theta)):
        values, scale, low, width = theta[k], table[k].scale, f32(table[k].low), f32(table[k].width)
        if table[k].held:
            fill(values, table[k].value)
        elif scale == LOGIT:
            for i in range(len(values)):
                values[i] = low + width / (ONE + exp32(-values[i]))
        elif scale == LOG:
            for i in range(len(values)):
                values[i] = exp32(values[i])
        elif scale == FISHER:
            for i in range(len(values)):
                values[i] = tanh32(values[i])
        else:
            for i in range(len(values)):
                values[i] = low + width * values[i]


@kernel
def report(c: Record, state: Record, work: Record, theta: Array, y: Any, tick: Any, out: Record) -> None:
    """out.parameters and out.spreads ← the weighted mean and standard deviation of each row of θ."""
    for k in range(len(out.parameters)):
        out.parameters[k], out.spreads[k] = smc.moments(theta[k], work.cloud.weights)


def fixed(model: driver.Equations, count: int) -> driver.Part:
    """The step with no learner. θ is a tuple of the table's `count` values, which stays in registers."""
    prepare, advance = model.prepare, driver.advance(model)

    @inline_kernel
    def step(c: Record, state: Record, work: Record, y: Any, tick: Any, out: Record) -> None:
        load(c, work)
        prepare(c, state, work, (), y, tick, out)
        for k in range(count):
            work.cloud.spare[k] = work.table[k].value
        advance(c, state, work, to_fixed_tuple(work.cloud.spare, count), y, tick, out)

    return step
