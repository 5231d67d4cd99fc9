"""Fixed-lag smoothing in the stream: outputs about an earlier observation, beside the live ones.

The model's step runs untouched, and a second kernel then looks back. Without a lag, neither that
kernel nor its state exists.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from driftline.declare.model import Kernel, Output
from driftline.declare.stepping import OK, RESTARTED, Tick
from driftline.filters.particle import fixed_lag
from driftline.numerics.jit import Record, inline_kernel, kernel
from driftline.settings import setting


def lag_setting() -> Any:
    about = "Above 0, adds `delayed_` outputs: the estimate this long ago, in hindsight."
    return setting(0, about, "observations", ge=0, le=1000)


def delayed_outputs(lag: int, *outputs: Output) -> tuple[Output, ...]:
    time = Output("delayed_time", "The time of the observation `lag` before this one.", is_time=True)
    copies = (
        replace(
            each,
            name=f"delayed_{each.name}",
            description="As it was then, in hindsight.",
            parts=tuple(f"delayed_{part}" for part in each.parts),
        )
        for each in outputs
    )
    return (time, *copies) if lag else ()


@inline_kernel
def _nothing(work: Record) -> None:
    pass


def with_lag(
    live: Kernel,
    lag: int,
    look_back: Callable[..., None],
    ring: np.dtype,
    work: np.dtype | None = None,
    before: Callable[..., None] = _nothing,
) -> Kernel:
    """`live`, and then look_back(constants, state, work, tick, out), which has state.lag and work.lag.

    `before(work)` runs ahead of the step.
    """
    if not lag:
        return live
    state = {**live.state, "lag": ring, "lag_count": "i8", "lag_times": ("f8", (lag,))}
    step = _joined(live.step, look_back, before)
    return replace(live, step=step, state=state, work={**live.work, "lag": work or "f8"})


def with_particle_lag(live: Kernel, lag: int) -> Kernel:
    """For a particle step that leaves work.values. The model's outputs must end with the delayed ones."""
    ring = fixed_lag.ring(np.dtype(live.work["values"]), lag)
    return with_lag(live, lag, fixed_lag.look_back, ring, before=fixed_lag.watch)


@functools.cache
def _joined(
    live: Callable[..., int], look_back: Callable[..., None], before: Callable[..., None]
) -> Callable[..., int]:
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        before(work)
        status = live(c, state, work, reading, tick, out)
        if status in (OK, RESTARTED):
            look_back(c, state, work, tick, out)
            slot = state.lag_count % len(state.lag_times)
            if state.lag_count >= len(state.lag_times):
                out.delayed_time = state.lag_times[slot]
            state.lag_times[slot] = tick.time
            state.lag_count += 1
        return status

    return kernel(step)
