"""Elapsed time as whole steps, for models that cannot take part of one."""

import math

import numpy as np

from driftline.declare.stepping import OK, RESTARTED, Tick
from driftline.numerics.jit import Record, inline_kernel, kernel

LONGEST_GAP = 1000  # steps predicted through; a longer gap starts the key's filter again
START = -1

CLOCK = np.dtype([("t", "i8"), ("remainder", "f8")])  # steps since the start, and the part of one left over


@kernel
def whole_steps(clock: Record, tick: Tick) -> int:
    """Move the clock to the step nearest this reading. Returns how many steps that took, or START."""
    if tick.first or tick.dt > LONGEST_GAP:
        clock.t, clock.remainder = 0, 0.0
        return START
    steps = math.floor(clock.remainder + tick.dt + 0.5)
    clock.t += steps
    clock.remainder += tick.dt - steps
    return int(steps)


@inline_kernel
def status_after(tick: Tick) -> int:
    """The status of a step that went well, counting the restart that `whole_steps` makes after a long gap."""
    return RESTARTED if tick.dt > LONGEST_GAP and not tick.first else OK


@kernel
def at_least_one_step(tick: Tick) -> int:
    """Without a clock: the time since the last reading, rounded to between 1 and LONGEST_GAP steps."""
    return max(round(min(tick.dt, LONGEST_GAP)), 1)
