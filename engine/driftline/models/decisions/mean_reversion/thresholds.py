"""The free-boundary problem for one regime, by shooting.

Let s = σ/√(2a) be the log price's long-run deviation. Without costs one would hold just while the expected
return beats the discount ρ: below the centre b + (σ²/2 − ρ)/a. Let y count deviations s from that centre.
Between the thresholds, holding is worth price·(1 + cost)·(1 − s·g) more than being flat, where

    g'' = (y − s − ρ/(a·s))·g' − y·(1 − s·g)

Buy where g = g' = 0. Sell where g next peaks, which must be at s·g = 2·cost/(1 + cost). That is Sohn and
Zhang's smooth fit, whose (11.15) has the buying price where the selling price belongs. Their integrals
diverge at ρ = 0, and this form does not.
"""

import math

import numpy as np

from driftline.numerics.jit import Record, kernel

FARTHEST = 4.0  # deviations below the level; a lower threshold would hardly ever be met
WIDEST = 5.0  # the largest s
HALVINGS = 20
TOLERANCE = 0.02  # how far the problem may move before it is solved again

BAND = np.dtype([(name, "f8") for name in ("spread", "tilt", "cost", "buy", "sell")])


@kernel
def refresh(band: Record, spread: float, tilt: float, cost: float) -> None:
    """band.buy and band.sell ← y at each threshold, or NaN; for spread s and tilt ρ/(a·s)."""
    moved = abs(spread - band.spread) / spread + abs(tilt - band.tilt) / (1 + tilt)
    if moved < TOLERANCE and cost == band.cost:
        return
    band.spread, band.tilt, band.cost, band.buy, band.sell = spread, tilt, cost, math.nan, math.nan
    height, low, high, sell = 2 * cost / (1 + cost) / spread, tilt - spread - FARTHEST, 0.0, 0.0
    if not (low < 0 and spread < WIDEST and math.isnan(_peak(low, spread, tilt, height))):
        return
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        peak = _peak(middle, spread, tilt, height)
        if math.isnan(peak):
            low = middle
        else:
            high, sell = middle, peak
    band.buy, band.sell = high, sell


@kernel
def _peak(y: float, spread: float, tilt: float, height: float) -> float:
    """Where g peaks after starting from y < 0, by Runge-Kutta; NaN if it passes `height` first."""
    h, g, slope = min(-y / 16, 0.1), 0.0, 0.0
    while g <= height:
        rise = bend = stage_slope = stage_bend = 0.0
        for part, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
            at, stage = y + part * h, g + part * h * stage_slope
            stage_slope = slope + part * h * stage_bend
            stage_bend = (at - spread - tilt) * stage_slope - at * (1 - spread * stage)
            rise, bend = rise + weight * stage_slope, bend + weight * stage_bend
        if slope + h * bend < 0:
            rest = -slope / bend
            return y + rest if g + slope * rest / 2 <= height else math.nan
        y, g, slope = y + h, g + h * rise, slope + h * bend
    return math.nan
