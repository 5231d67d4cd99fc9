"""What a model declares so that it has forecast paths.

A path comes from stepping a copy of a key's state through missing readings, and reading an output at each.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

from driftline.declare.stepping import Tick
from driftline.numerics.jit import Record, inline_kernel
from driftline.numerics.layout import as_numbers


@dataclass(frozen=True)
class Target:
    """Something to forecast, and the output that does so.

    The interval comes from OUTPUT_lo and OUTPUT_hi, if the kernel reads their half-width in normal
    deviations from a constant `band`. Otherwise it comes from OUTPUT_sd.
    """

    name: str
    output: str
    ahead: bool = True  # the output is about the next step, given `horizon` = 1; if not, about its own
    positive: bool = False  # OUTPUT_sd is that of a lognormal law, and not of a normal one
    floor: float = -math.inf  # where a normal law's interval is cut off
    # For a model that makes its own forecasts of a positive quantity, at a few leads and with 90% bands:
    # those outputs, by lead. The path runs through them from `output`, and ends at the last.
    leads: Mapping[timedelta, str] = field(default_factory=dict)


def targets_of(names: Sequence[str], outputs: Sequence[str], ahead: bool = True) -> tuple[Target, ...]:
    return tuple(Target(name, output, ahead) for name, output in zip(names, outputs, strict=True))


@inline_kernel
def is_idle(reading: Record, tick: Tick) -> bool:
    """Whether this is a missing reading at a repeated time. A path starts with one: it must move nothing."""
    idle = tick.dt == 0 and not tick.first
    for value in as_numbers(reading):
        idle &= math.isnan(value)
    return bool(idle)
