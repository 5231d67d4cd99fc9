"""When a low is near enough to warn of.

One bar on the probability does not suit everyone: someone who lives near the limit would be warned
all day, and someone who seldom goes there too late. So the bar follows each person's usual risk.
"""

from driftline.numerics.jit import Record, kernel
from driftline.numerics.layout import layout_of

TIMES_USUAL = 12.0
LOWEST_BAR, HIGHEST_BAR = 0.05, 0.2  # nobody waits for more than a one in five chance
FIRST_USUAL = 0.012
MEMORY = 2000.0  # readings: a week

RISK = layout_of({"above_first": "f8"})  # the usual risk less FIRST_USUAL, since state starts as zeros


@kernel
def low_warning(risk: Record, chance: float, is_low: bool, is_rising: bool) -> float:
    """`chance`, of being low in 15 minutes, over this person's bar.

    Rising in range gives 0, so that the alert clears and the next fall is announced afresh.
    """
    usual = FIRST_USUAL + risk.above_first
    risk.above_first += ((0.0 if is_low else chance) - usual) / MEMORY
    if is_rising and not is_low:
        return 0.0
    return float(chance / min(max(TIMES_USUAL * usual, LOWEST_BAR), HIGHEST_BAR))
