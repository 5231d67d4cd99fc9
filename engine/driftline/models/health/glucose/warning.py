"""When a low is near enough to warn of.

One bar on the probability does not suit everyone: someone who lives near the limit would be warned
all day, and someone who seldom goes there too late. So the bar follows each person's usual risk.

A sensor that speaks every 15 minutes gives one or two chances to warn of a fall, in place of five.
Its bar is lower. That alone would leave a warning standing for hours, so there each one lapses.
"""

from driftline.models.health.glucose.feed import FRESH
from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of

TIMES_USUAL = 12.0
LOWEST_BAR, HIGHEST_BAR = 0.05, 0.2  # nobody waits for more than a one in five chance
FIRST_USUAL = 0.012
MEMORY = 2000.0  # readings: a week
SPARSE, SPACING_MEMORY = 8.0, 240.0  # minutes
SPARSE_SHARE = 0.25  # of the bar
LAPSE = 28.0  # minutes: two sparse readings, give or take their clock

RISK = layout_of(
    {"above_first": "f8"}  # the usual risk less FIRST_USUAL, since state starts as zeros
    | dict.fromkeys(("time", "spacing", "lapses_at"), "f8")  # `lapses_at` is 0 while no warning stands
)


@kernel
def low_warning(risk: Record, now: float, chance: float, is_low: bool, is_rising: bool) -> float:
    """`chance`, of being low in 15 minutes, over this person's bar.

    Rising in range gives 0, as does a lapse, so that the alert clears and the next fall is announced afresh.
    """
    usual, gap = FIRST_USUAL + risk.above_first, now - risk.time
    risk.above_first += ((0.0 if is_low else chance) - usual) / MEMORY
    if gap <= FRESH:  # weighted by time, so that a burst of scans counts for little
        risk.spacing += (gap - risk.spacing) * gap / SPACING_MEMORY
    risk.time = now
    is_sparse = risk.spacing > SPARSE
    bar = min(max(TIMES_USUAL * usual, LOWEST_BAR), HIGHEST_BAR) * (SPARSE_SHARE if is_sparse else 1.0)
    has_lapsed = is_sparse and 0 < risk.lapses_at <= now
    warning = 0.0 if (is_rising or has_lapsed) and not is_low else chance / bar
    if warning <= 1:
        risk.lapses_at = 0.0
    elif risk.lapses_at == 0:
        risk.lapses_at = now + LAPSE
    return float(warning)
