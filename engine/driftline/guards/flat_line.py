"""A guard for a model that learns its scale, while the feed has never moved and so has given it none.

A flat line predicts itself exactly, so its bands have no width and any departure is an outlier. One that ends
soon is stepped over, since its size says nothing of the noise. One that lasts, or comes often, is how this
feed moves: the model then learns from it, and the guard is over. `loglik` is meanwhile the log of a
probability, by Laplace's rule of succession.
"""

import functools
import math
from collections.abc import Callable

from driftline.declare.covariates import readings_of
from driftline.declare.model import Kernel, Model, record_of
from driftline.declare.stepping import BROKEN, OK, Tick
from driftline.guards.checks import extend, is_outlier
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import as_numbers, layout_of
from driftline.numerics.matrices import copy_vector, fill

FLAT = 10  # repeats that make a line
LONGEST_SPIKE = 2  # readings
RARE = 100  # repeats for each earlier spike; more spikes than that are a habit
SETTLING = 4  # a line that begins within so many readings disowns those before it
PRICE_MOVE = 0.05  # a positive input is a price or the like, for which a smaller share is no spike
SURPRISE = 40.0  # where the normal tail reaches 0 in double precision


def with_flat_line(live: Kernel, model: Model) -> Kernel:
    """`live`, guarded until it first scores a reading. It must publish `surprise` and `residual`."""
    inputs, names = model.inputs(), model.output_columns
    moves = [PRICE_MOVE * each.positive for each in inputs if not each.is_covariate for _ in each.columns]
    line = dict.fromkeys(("begun", "over", "jumped", "repeats", "spikes", "away"), "i8")
    state = {**live.state, "line": layout_of({**line, "values": ("f8", (len(moves),))})}
    work = {**live.work, "line_reading": record_of(inputs)}
    bands = [(names.index(name), names.index(f"{name}_sd")) for name in names if f"{name}_sd" in names]
    constants = {**live.constants, "line_moves": moves, "line_bands": bands or [(0, 0)]}
    return Kernel(_around(live.step), constants, state, work)


@functools.cache
def _around(live: Callable[..., int]) -> Callable[..., int]:
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        line, values, given = state.line, readings_of(reading), work.line_reading
        copy_vector(as_numbers(reading), as_numbers(given))
        is_watched = not line.over or tick.step <= FLAT + SETTLING
        change = _change(line, values) if is_watched else math.nan
        is_jump = abs(change) > 0 and _is_jump(c, line, values)
        is_spike = is_jump and _may_be_spike(line) and is_outlier(c, SURPRISE)
        if is_spike:
            fill(readings_of(given), math.nan)
        status = live(c, state, work, given, tick, out)
        if status > OK or not is_watched:
            return status
        if is_spike:
            _score_spike(line, change, out)
        else:
            _follow(line, values, change, out)
            line.jumped |= is_jump
        if line.repeats >= FLAT and not line.over:
            _close_bands(c.line_bands, as_numbers(out))
        return BROKEN if line.jumped and line.repeats == FLAT else status

    return kernel(step)


@kernel
def _change(line: Record, values: Array) -> float:
    """The first change from the line among values (m,); 0 if there is none, and NaN if nothing compares."""
    change = math.nan
    for j in range(len(values) if line.begun else 0):
        if not (abs(change) > 0 or math.isnan(values[j] - line.values[j])):
            change = values[j] - line.values[j]
    return change


@kernel
def _is_jump(c: Record, line: Record, values: Array) -> bool:
    found = False
    for j in range(len(values)):
        found |= abs(values[j] - line.values[j]) > c.line_moves[j] * abs(line.values[j])
    return found


@inline_kernel
def _may_be_spike(line: Record) -> bool:
    is_rare = line.repeats >= max(FLAT, RARE * line.spikes)
    return bool(is_rare and line.away < LONGEST_SPIKE and not line.over)


@kernel
def _close_bands(places: Array, numbers: Array) -> None:
    """An estimate with no deviation gets 0. places (k, 2) are those of each pair."""
    for pair in places:
        if math.isnan(numbers[pair[1]]) and not math.isnan(numbers[pair[0]]):
            numbers[pair[1]] = 0.0


@kernel
def _score_spike(line: Record, change: float, out: Record) -> None:
    line.away += 1
    out.loglik = math.log((line.spikes + 1) / (line.repeats + line.spikes + 2))
    out.surprise, out.residual = SURPRISE, math.copysign(SURPRISE, change)


@kernel
def _follow(line: Record, values: Array, change: float, out: Record) -> None:
    """Note a reading that the model has taken, and score it if it is on the line."""
    for j in range(len(values)):
        if not (line.begun and math.isnan(values[j])):
            line.values[j] = values[j]
    line.begun = 1
    line.over |= abs(change) > 0 or not math.isnan(out.loglik)
    if math.isnan(change):
        return
    line.spikes += line.away > 0
    line.away = 0
    line.repeats = extend(line.repeats, change == 0)
    if not line.over:
        out.loglik = math.log(line.repeats / (line.repeats + line.spikes + 1))
        out.surprise = out.residual = 0.0
