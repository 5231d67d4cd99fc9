"""From functions of one particle to the driver's loops over all of them.

The state keeps x (d, n) in float64, since it may be large beside its noise. The readings are in
work.reading (m, 1), and the driver's `y` is the number of whole steps since the last ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from driftline.filters.particle import driver, smc
from driftline.numerics.jit import Array, Record, by_type, inline_kernel, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import fill
from driftline.numerics.random import fill_normal

Function = Callable[..., Any]


class Loops(NamedTuple):
    """Kernels (table, theta, a, b, results) that apply a `ParticleModel`'s functions to each particle."""

    start: Function  # a is the noise
    move: Function  # a is x, and b the noise
    score: Function  # a is x, and b the readings
    report: Function  # a is x
    readings: (
        Function  # (work.reading, 0) → b. Outside the loop, so that terms in y alone are worked out once.
    )


def loops(
    start: Function, move: Function, score: Function, report: Function, named: Any, d: int, m: int
) -> Loops:
    """For kernels of one particle with d states and m readings. `named` is the named tuple type of p."""
    states = _column(d)
    return Loops(
        _loop(named, lambda a, b, i, p: start(p, states(a, i))),
        _loop(named, lambda a, b, i, p: move(states(a, i), p, states(b, i))),
        _loop(named, lambda a, b, i, p: np.float64(score(b, states(a, i), p))),
        _loop(named, lambda a, b, i, p: report(states(a, i), p)),
        _column(m),
    )


def _loop(named: Any, body: Function) -> Function:
    each = inline_kernel(body)
    held, parameters = (_tuple_of(item, len(named._fields)) for item in (_held_value, _parameter))

    def apply(table: Array, theta: Array, a: Array, b: Array, results: Array) -> None:
        source = held(table, 0), theta
        for i in range(theta.shape[1]):
            _store(results, 0, i, each(a, b, i, named(*parameters(source, i))))

    return inline_kernel(apply)


@functools.cache
def _tuple_of(item: Function, count: int) -> Function:
    """The kernel (source, i) → (item(source, 0, i), …, item(source, count − 1, i)), unrolled."""
    if not count:
        return inline_kernel(lambda source, i: ())
    earlier = _tuple_of(item, count - 1)
    return inline_kernel(lambda source, i: (*earlier(source, i), item(source, count - 1, i)))


@inline_kernel
def _held_value(table: Array, k: int, i: int) -> float:
    return float(table[k].value) if table[k].held else math.nan


@inline_kernel
def _parameter(source: tuple[Array, Array], k: int, i: int) -> float:
    """One that is held keeps its double precision."""
    held, learned = source[0][k], np.float64(source[1][k, i])
    return float(learned if math.isnan(held) else held)


@inline_kernel
def _cell(rows: Array, j: int, i: int) -> float:
    return np.float64(rows[j, i])


def _column(count: int) -> Function:
    """The kernel that takes column i of (count, n) as a number or a tuple."""
    return _tuple_of(_cell, count) if count > 1 else inline_kernel(lambda rows, i: _cell(rows, 0, i))


@by_type
def _store(rows: Any, j: Any, i: Any, values: Any) -> Any:
    """Column i of rows, from row j down ← a number or a tuple."""

    def number(rows: Array, j: int, i: int, values: float) -> None:
        rows[j, i] = values

    def first_then_rest(rows: Array, j: int, i: int, values: Any) -> None:
        rows[j, i] = values[0]
        _store(rows, j + 1, i, values[1:])

    if not hasattr(values, "types"):
        return number
    return first_then_rest if len(values) else lambda rows, j, i, values: None


def equations(model: Loops, looks_ahead: bool) -> driver.Equations:
    start_all, move_all, score_all, report_all, readings = model

    @kernel
    def start(c: Record, state: Record, work: Record, theta: Array, y: int, tick: Any, out: Record) -> None:
        _draw_noise(work.noise, tick, 0)
        start_all(c.table, theta, work.noise, work.noise, state.x)

    @kernel
    def look_ahead(
        c: Record, state: Record, work: Record, theta: Array, y: int, tick: Any, out: Record
    ) -> bool:
        """The square root of g after a move with no noise: g itself is too sharp, and starves the filter."""
        if y != 1 or not work.present:
            return False
        for row in work.noise:
            fill(row, 0.0)
        move_all(c.table, theta, state.x, work.noise, work.ahead)
        score_all(c.table, theta, work.ahead, readings(work.reading, 0), work.cloud.wide[np.newaxis])
        smc.narrow_scores(work.cloud, work.ahead)
        for i in range(theta.shape[1]):
            work.cloud.score[i] = np.float32(0.5) * max(work.cloud.score[i], np.float32(-16))
        return True

    @kernel
    def move(c: Record, state: Record, work: Record, theta: Array, y: int, tick: Any, out: Record) -> None:
        for step in range(y):
            _draw_noise(work.noise, tick, 1 + step)
            move_all(c.table, theta, state.x, work.noise, state.x)

    @kernel
    def score(c: Record, state: Record, work: Record, theta: Array, y: int, tick: Any, out: Record) -> float:
        if work.present:
            score_all(c.table, theta, state.x, readings(work.reading, 0), work.cloud.wide[np.newaxis])
        else:
            fill(work.cloud.wide, math.nan)
        return smc.narrow_scores(work.cloud, state.x)

    @kernel
    def publish(c: Record, state: Record, work: Record, theta: Array, y: int, tick: Any, out: Record) -> None:
        """The outputs after `loglik` are each value's mean and standard deviation."""
        report_all(c.table, theta, state.x, state.x, work.values)
        numbers = as_numbers(out)
        for j in range(len(work.values)):
            numbers[1 + 2 * j], numbers[2 + 2 * j] = smc.moments(work.values[j], work.cloud.weights)

    guess = look_ahead if looks_ahead else driver.nothing
    return driver.Equations(_particles, move, score, publish, start, look_ahead=guess)


@inline_kernel
def _particles(state: Record, work: Record) -> tuple[Array]:
    return (state.x,)


@inline_kernel
def _draw_noise(noise: Array, tick: Any, number: int) -> None:
    for j in range(len(noise)):
        fill_normal(noise[j], tick.stream, tick.step, 1 + number * len(noise) + j)
