"""What a model declares so that it has forecast paths.

A path comes from stepping a copy of a key's state through missing readings, and reading an output at each.
"""

from collections.abc import Sequence
from dataclasses import dataclass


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


def targets_of(names: Sequence[str], outputs: Sequence[str], ahead: bool = True) -> tuple[Target, ...]:
    return tuple(Target(name, output, ahead) for name, output in zip(names, outputs, strict=True))
