"""Covariates: inputs that explain the readings and are not themselves forecast, such as a holiday flag.

    covariates: Names = covariates_setting()

    def inputs(self):
        return with_covariate_input(self.covariates, Input("value", "The reading."))

    def kernel(self):
        return with_held_covariates(Kernel(step, ...), self.inputs())

The step calls `covariates_of(reading)`, which is empty if there are none, so one step serves both cases.
It never sees NaN there: a missing covariate keeps its last known value, which is 0 before any.
A validator should call `check_names("covariates", ["value", *self.covariates])`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from numba import types
from numba.extending import intrinsic

from driftline.declare.model import Input, Kernel, record_of
from driftline.declare.stepping import OK, Tick
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import copy_vector
from driftline.settings import setting


def covariates_setting() -> Any:
    return setting([], "Further inputs that explain the reading. A missing one keeps its last value.")


def with_covariate_input(names: Sequence[str], *readings: Input) -> tuple[Input, ...]:
    """The readings, and last the vector `covariates`, if it has any parts."""
    about = "What explains the reading. A missing one keeps its last value, or is 0."
    return (
        (*readings, Input("covariates", about, parts=tuple(names), is_covariate=True)) if names else readings
    )


def _view(reading: Any, covariates: bool) -> Any:
    """The signature and code of a view of one side of the place at which a reading's covariates start."""
    cut = reading.offset("covariates") if "covariates" in reading.fields else reading.size
    start, end = (cut, reading.size) if covariates else (0, cut)
    vector = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view, index = context.make_array(vector)(context, builder), context.get_value_type(types.intp)
        data = builder.gep(builder.bitcast(arguments[0], view.data.type), [index(start // 8)])
        shape = [index((end - start) // 8)]
        context.populate_array(view, data=data, shape=shape, strides=[index(8)], itemsize=8, meminfo=None)
        return view._getvalue()

    return vector(reading), generate


@intrinsic
def covariates_of(_: Any, reading: Any) -> Any:
    """For kernels: the reading's covariates (k,), where k may be 0."""
    return _view(reading, covariates=True)


@intrinsic
def readings_of(_: Any, reading: Any) -> Any:
    """For kernels: all its other numbers."""
    return _view(reading, covariates=False)


def with_held_covariates(live: Kernel, inputs: Sequence[Input]) -> Kernel:
    """`live`, with gaps in its covariates filled in. If there are none, it is returned as it is."""
    if not inputs[-1].is_covariate:
        return live
    state = {**live.state, "held_covariates": ("f8", (len(inputs[-1].columns),))}
    work = {**live.work, "filled_reading": record_of(inputs)}
    return replace(live, step=_holding(live.step), state=state, work=work)


@functools.cache
def _holding(live: Callable[..., int]) -> Callable[..., int]:
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        copy_vector(as_numbers(reading), as_numbers(work.filled_reading))
        filled = covariates_of(work.filled_reading)
        for j in range(len(filled)):
            if math.isnan(filled[j]):
                filled[j] = state.held_covariates[j]
        status = live(c, state, work, work.filled_reading, tick, out)
        if status <= OK:
            copy_vector(filled, state.held_covariates)
        return status

    return kernel(step)
