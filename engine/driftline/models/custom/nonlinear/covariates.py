"""Covariates, which the user's functions read as they do parameters: `p.NAME`.

Each step runs on a copy of the constants with this reading's covariates written into `p`, so the
filters need know nothing of them.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from driftline.declare import Kernel, Tick
from driftline.declare.covariates import covariates_of
from driftline.declare.smoothing import Smoother, Trace
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import record_holding


def with_covariates_in_p(live: Kernel, places: Sequence[int]) -> Kernel:
    """`places` says where in `p` each covariate goes."""
    if not places:
        return live
    given = record_holding(live.constants)
    work = {**live.work, "constants": (given.dtype, (1,))}
    return Kernel(_around(live.step), {"given": given, "places": np.array(places)}, live.state, work)


@functools.cache
def _around(live: Callable[..., int]) -> Callable[..., int]:
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        work.constants[0] = c.given[0]
        constants, values = work.constants[0], covariates_of(reading)
        for j in range(len(values)):
            constants.p[c.places[j]] = values[j]
        return live(constants, state, work, reading, tick, out)

    return kernel(step)


def smoother_by_stretches(
    make: Callable[[Kernel], Smoother], live: Kernel, places: Sequence[int]
) -> Smoother:
    """Walks back by stretches of rows whose moves share their covariates, which are the next row's."""
    plain = make(live)
    if not places:
        return plain

    def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
        held = trace.states["held_covariates"]
        later, following = later or (None, held[-1])
        coming, parts = np.vstack([held[1:], following]), []
        changes = np.flatnonzero(np.diff(coming, axis=0).any(axis=1)) + 1
        for start, end in reversed(list(itertools.pairwise([0, *changes.tolist(), len(held)]))):
            p = live.constants["p"].copy()
            p[places] = coming[start]
            smoother = make(replace(live, constants={**live.constants, "p": p}))
            columns, later = smoother.back(_rows(trace, start, end), later)
            parts.append(columns)
        return list(np.hstack(parts[::-1])), (later, held[0].copy())

    return Smoother(plain.columns, back)


def _rows(trace: Trace, start: int, end: int) -> Trace:
    outputs, readings = (
        {name: column[start:end] for name, column in each.items()} for each in (trace.outputs, trace.readings)
    )
    states, spans = trace.states[start:end], trace.spans[start:end]
    return Trace(states, outputs, readings, spans, trace.stream, trace.step + start)
