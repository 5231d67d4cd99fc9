"""When novelty is an incident: it must surprise the filters too, and pass the bar that `sensitivity` sets.

    novelty ← novelty · min(z / z*, 1)² / strictness

z is the largest recent surprise, of a residual, their mean over 4, 16 or 64, or a lasting departure from
the usual. z* is the normal deviate that is exceeded as often as `sensitivity` allows. A leaky bucket counts
the alerts beyond that allowance, and raises the bar until there are none.
"""

import math

import numpy as np

from driftline.models.general.metric.novelty import SPANS
from driftline.models.general.metric.timing import DAY, UNTIMED_SPACING, block_steps
from driftline.numerics.distributions import deviate_with_tail
from driftline.numerics.jit import Record, kernel

WARMUP = 50  # readings; the bar stays high for a while after
USUAL_SENSITIVITY = 0.1  # at which the bar is 1
MOST_ALLOWED = 0.02  # alerts a step
SURPRISE_KEPT = 0.98  # after a reading
FREE_ALERTS, STIFFENING = 4.0, 0.1  # each alert beyond these raises the bar so much
QUIET_STEPS, QUIET_SLOTS = 24.0, 6.0  # an incident ends after the longer of these without novelty
LARGEST = 1000.0

INCIDENTS = np.dtype(
    [("residuals", "f8", (len(SPANS),))] + [(name, "f8") for name in ("surprise", "debt", "quiet", "length")]
)


@kernel
def _allowed(c: Record, clock: Record) -> float:
    return float(min(c.sensitivity * (clock.pace.spacing or UNTIMED_SPACING) / DAY, MOST_ALLOWED))


@kernel
def corroboration(c: Record, state: Record, clock: Record, residual: float, departure: float) -> float:
    """Note a residual, and give min(z / z*, 1)². A move that could not be scored is surprising."""
    if math.isnan(residual):
        return 1.0
    state.surprise *= SURPRISE_KEPT
    if departure > state.surprise:
        state.surprise = departure
    for i in range(len(SPANS)):
        state.residuals[i] += (residual - state.residuals[i]) / SPANS[i]
        state.surprise = max(state.surprise, abs(state.residuals[i]) * math.sqrt(2 * SPANS[i] - 1))
    return float(min(state.surprise / deviate_with_tail(math.log(_allowed(c, clock))), 1.0) ** 2)


@kernel
def judge(
    c: Record, state: Record, clock: Record, novelty: float, count: int, is_away: bool, out: Record
) -> None:
    """Publish the novelty of a key's reading number `count`, and whether an incident is open.

    It lasts while the key `is_away` from the usual, for up to a block, so that its end is no new one.
    """
    if count < WARMUP:
        return
    state.debt = max(state.debt - _allowed(c, clock), 0.0)
    strictness = (USUAL_SENSITIVITY / c.sensitivity) ** (1 / 4) * (1 + (2 * WARMUP / count) ** 2)
    strictness *= math.exp(STIFFENING * max(state.debt - FREE_ALERTS, 0.0))
    out.novelty = min(novelty / strictness, LARGEST)
    state.debt += out.novelty > 1 and not state.quiet
    state.length = state.length + 1 if state.quiet else 0.0
    if out.novelty > 1 or (state.quiet and is_away and state.length < block_steps(clock)):
        state.quiet = max(QUIET_STEPS, QUIET_SLOTS / clock.stride)
    else:
        state.quiet = max(state.quiet - 1, 0.0)
    out.anomalous = state.quiet > 0
