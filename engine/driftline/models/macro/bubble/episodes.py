"""Booms and their ends. A boom is dated by the backward sup ADF test, and ends in a fall from its peak."""

import math

from driftline.learning import sup_adf
from driftline.numerics.jit import Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of

# The test sees a value a month, or each reading if they are sparser. Its windows are of 3 years or
# more, and of 12 to 360 values.
MONTH, SHORTEST_QUARTERS, FEWEST, MOST = 1 / 3, 12.0, 12, 360
CRITICAL = 0.77  # the 95% point of the statistic under a random walk
# A price alone has no dividend to say that a long run of luck is not growth, and so needs more.
CRITICAL_ALONE = 2.5
CORRECTION = -math.log(0.9)  # a fall of a tenth; for a wilder asset,
CORRECTION_SDS = 1.5  # so many deviations of a quarter's move
UNHERALDED = 1.5  # corrections, for a fall with no boom before it
YEAR = 4.0

STATE = layout_of(
    {
        "ring": sup_adf.ring_layout(MOST),
        "log_ratio": "f8",  # of the price to its dividend or its growth path; 0 at first
        "filled": "f8",  # the quarters that the newest value in the ring spans, and
        "history": "f8",  # that all have
        "momentum": "f8",  # the log real price above its mean of about a year
        "drawdown": "f8",  # and below its peak; this fades over a year, except after a boom
        "boomed": "i8",  # a boom has not yet ended in a fall
        "rest": "f8",  # quarters until another fall is news
    }
)


@kernel
def advance(episodes: Record, excess: float, price_change: float, quarters: float) -> float:
    """Absorb the changes in the log ratio and the log real price. Returns the statistic, or NaN."""
    ring, fade = episodes.ring, math.exp(-quarters / YEAR)
    episodes.momentum = fade * episodes.momentum + price_change
    episodes.drawdown = max((1.0 if episodes.boomed else fade) * episodes.drawdown - price_change, 0.0)
    episodes.rest = max(episodes.rest - quarters, 0.0)
    if not ring.count:
        sup_adf.push(ring, 1.0)
    if ring.count == 1 or episodes.filled > 0.95 * MONTH:
        sup_adf.push(ring, 1.0)
        episodes.filled = 0.0
    episodes.log_ratio += excess
    episodes.filled += quarters
    episodes.history += min(quarters, YEAR)
    sup_adf.replace_newest(ring, math.exp(episodes.log_ratio))
    changes = ring.count - 1
    # A young series has one window: all of it.
    shortest = min(SHORTEST_QUARTERS * min(changes / episodes.history, 1 / MONTH), changes)
    return sup_adf.statistic(ring, max(round(shortest), FEWEST))


@inline_kernel
def correction(noise: float) -> float:
    """The least fall that counts, in logs."""
    return max(CORRECTION, CORRECTION_SDS * noise)


@kernel
def boom(episodes: Record, statistic: float, bubble: float, noise: float, alone: bool) -> float:
    """The least of three ratios, each 1 at its threshold. The test alone also fires in crashes."""
    critical, size = CRITICAL_ALONE if alone else CRITICAL, bubble / (2 * correction(noise))
    strength = min(statistic / critical, size, episodes.momentum / (CORRECTION_SDS * noise))
    # A boom that fades needs no burst. In a calm series, a smaller bubble still stands clear of the noise.
    standing = size > 1 or bubble > 4 * CORRECTION_SDS * noise
    episodes.boomed = strength > 1 or (episodes.boomed and standing)
    return float(strength)


@kernel
def fall(episodes: Record, collapsing: float, noise: float) -> float:
    """How surely a falling price has just broken: certainly after a boom, or else as its regime says."""
    if episodes.drawdown < correction(noise) * (1.0 if episodes.boomed else UNHERALDED):
        return 0.0
    broken = 0.0 if episodes.rest > 0 else 1.0 if episodes.boomed else collapsing
    if episodes.boomed:  # the boom is over, until the price rises afresh
        episodes.boomed = False
        episodes.momentum = min(episodes.momentum, 0.0)
    if broken > 0.5:
        episodes.rest = YEAR + MONTH / 2
    return broken


@inline_kernel
def has_bubble(bubble: float, change: float, quarters: float) -> bool:
    """Whether a fall is a bubble's: a tenth is still left to lose.

    A whole burst can pass between sparse readings, so for those any bubble before it counts.
    """
    return bubble > CORRECTION or (quarters > 2 * MONTH and bubble - change > 0)
