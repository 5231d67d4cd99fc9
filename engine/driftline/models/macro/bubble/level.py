"""The anchored level: how far a log price stands above its norm, an exponentially weighted mean of its past.

With dividends, the norm is the usual ratio of price to dividend. Without, each past price is first
carried forward at the usual rate of growth, which is their trend by discounted least squares:

    bubble = Σ w·(x − x_past − growth·age) / Σ w        w = exp(−age / memory)

The weights forget where the series began.
"""

import math

from driftline.numerics.jit import Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of

STATE = layout_of(
    {
        "bubble": "f8",
        "weight": "f8",  # Σ w, in quarters
        "age": "f8",  # the weighted mean of the ages
        "age_squares": "f8",  # weighted sums about the means: of time², and
        "products": "f8",  # of time × log price, less the prior's growth
        "growth": "f8",  # per quarter, less the prior's
    }
)
USUAL_GROWTH, GROWTH_SD = 0.05 / 4, 0.1 / 4  # the prior: 5% a year, give or take 10%
LOOK_QUARTERS = 12.0  # of history, that count as one independent look at the norm
HEAVIEST_QUARTERS = 4.0  # one reading stands for no more, whatever the gap before it


@kernel
def advance(c: Record, level: Record, change: float, quarters: float, noise: float, alone: bool) -> float:
    """Absorb a change in the log ratio, or in the log of a price `alone`. Returns it less any growth."""
    fade = math.exp(-quarters / c.memory_quarters)
    excess = change - (USUAL_GROWTH + level.growth) * quarters if alone else change
    past, weight = fade * level.weight, min(quarters, HEAVIEST_QUARTERS)
    level.weight = past + weight
    level.bubble = past / level.weight * (level.bubble + excess)
    older, level.age = level.age + quarters, past / level.weight * (level.age + quarters)
    if alone:
        level.age_squares = fade * level.age_squares + weight * older * level.age
        level.products = fade * level.products + weight * older * (level.bubble + level.growth * level.age)
        # A random walk's trend over a span T has a variance of about noise²/T, to weigh against the prior's.
        trust = level.weight / (level.weight + (noise / GROWTH_SD) ** 2)
        growth = trust * level.products / level.age_squares if level.age_squares > 0 else 0.0
        level.bubble -= (growth - level.growth) * level.age
        level.growth = growth
    return float(excess)


@inline_kernel
def variance(c: Record, level: Record) -> float:
    """Of the norm, as a mean of independent looks that are each out by `initial_sd`."""
    return float(c.initial_sd**2 / (1 + level.weight / LOOK_QUARTERS))
