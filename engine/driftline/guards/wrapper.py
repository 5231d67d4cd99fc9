"""Guards around any model's step: a stuck or outlying reading is stepped over as a missing one.

An outlier is known only once it has been scored, so the state is copied first and put back after.
With no limit left to apply, neither the wrapper nor its state exists. Covariates pass through as they are.
"""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from driftline.declare.covariates import readings_of
from driftline.declare.limits import LIMITS
from driftline.declare.model import Kernel, Model, record_of
from driftline.declare.stepping import BROKEN, OK, RESTARTED, Tick
from driftline.errors import ConfigError
from driftline.guards.checks import extend, is_outlier, is_stuck, must_restart
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import as_numbers, layout_of
from driftline.numerics.matrices import copy_vector, fill

USUAL_RESTART = 5  # with no restart, a lasting shift would be set aside for ever


def guarded_kernel(model: Model) -> Kernel:
    """The model's kernel, with all three limits among its constants and those that it leaves to us applied.

    To the model's own step, a limit that it did not declare is infinite.
    """
    inner = model.kernel()
    own = _declared(type(model))
    # Another package's model may have a setting of its own by such a name, of any type.
    given = {
        name: float(x) if isinstance(x := getattr(model, name), int | float) and x else math.inf
        for name in LIMITS
    }
    constants = {name: given[name] if name in own else math.inf for name in LIMITS} | {**inner.constants}
    outer = {name: math.inf if name in own else given[name] for name in LIMITS}
    if not (ours := [name for name in LIMITS if outer[name] < math.inf]):
        return replace(inner, constants=constants)
    columns = model.output_columns
    scores = [columns.index(name) for name in ("surprise", "residual") if name in columns]
    if ours != ["stuck_after"] and not scores:
        raise ConfigError(f"{ours[-1]}: {model.name} publishes no `surprise` by which to know an outlier")
    if sets_aside := "outlier_limit" in ours:
        outer["restart_after"] = model.restart_after or USUAL_RESTART
    elif "outlier_limit" in own:
        outer["outlier_limit"] = constants["outlier_limit"]
    if "restart_after" in ours and outer["outlier_limit"] == math.inf:
        raise ConfigError("restart_after: counts outliers, so set `outlier_limit` too")
    guard = np.array(tuple(outer.values()), [(name, "f8") for name in outer])
    constants |= {"guard": guard, "guard_sets_aside": sets_aside, "guard_scores": np.array([*scores, 0])}
    runs = layout_of({"repeats": "i8", "outliers": "i8", "last": ("f8", (len(model.input_columns),))})
    state = {**inner.state, "guard": runs}
    work = {
        "guard_state": ("f8", (layout_of(state).itemsize // 8,)),
        "guard_out": ("f8", (len(columns),)),
        "guard_reading": record_of(model.inputs()),
    }
    return Kernel(_around(inner.step), constants, state, {**inner.work, **work})


@functools.cache
def _declared(model: type) -> set[str]:
    return {name for kind in model.__mro__ if kind is not Model for name in inspect.get_annotations(kind)}


@functools.cache
def _around(inner: Callable[..., int]) -> Callable[..., int]:
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        values, given, numbers = readings_of(reading), readings_of(work.guard_reading), as_numbers(out)
        last, present, same = state.guard.last, False, True
        for j in range(len(values)):
            if not math.isnan(values[j]):
                present, same = True, same and not tick.first and values[j] == last[j]
        repeats = extend(state.guard.repeats, same) if present else state.guard.repeats
        copy_vector(as_numbers(reading), as_numbers(work.guard_reading))
        if is_stuck(c.guard, repeats):
            fill(given, math.nan)
        if c.guard_sets_aside:
            copy_vector(as_numbers(state), work.guard_state)
        status = inner(c, state, work, work.guard_reading, tick, out)
        if status > OK:
            return status
        surprise = numbers[c.guard_scores[0]]
        if status == BROKEN and math.isnan(surprise):  # too far out even to be scored
            surprise = math.inf
        if c.guard_sets_aside and is_outlier(c.guard, surprise):
            copy_vector(work.guard_state, as_numbers(state))
            copy_vector(numbers, work.guard_out)
            fill(numbers, math.nan)
            fill(given, math.nan)
            status = inner(c, state, work, work.guard_reading, tick, out)
            for k in c.guard_scores:
                numbers[k] = work.guard_out[k]
        if status == RESTARTED:
            state.guard.outliers = 0
        elif not math.isnan(surprise):
            state.guard.outliers = extend(state.guard.outliers, is_outlier(c.guard, surprise))
        state.guard.repeats = repeats
        for j in range(len(values)):
            if tick.first or not math.isnan(values[j]):
                last[j] = values[j]
        return BROKEN if must_restart(c.guard, state.guard.outliers) else status

    return kernel(step)
