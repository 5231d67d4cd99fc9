"""What a step is told about time, and what it answers."""

from typing import NamedTuple

NO_TIME = -(2**63)

OK = 0
BROKEN = -1  # the key's numbers are beyond repair; it starts again, and that is counted
RESTARTED = -2  # the step has itself started the key again, keeping what it could; counted likewise


class Tick(NamedTuple):
    """When an observation falls in its key's life."""

    first: bool  # the state is all zeros
    step: int  # observations before this one
    dt: float  # steps since the previous one; never negative
    time: float  # microseconds since 1970; or `step`, if the observation has no time
    stream: int  # with `step`, the source of all random numbers
