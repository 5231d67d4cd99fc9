"""Quarterly prices and dividends with a bubble in them."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from driftline.declare import Simulation
from driftline.models.macro.bubble import dividends, level, regimes

LARGEST_BUBBLE = 100.0  # keeps simulated prices finite

# Table 4.4.1 of Wang (2018).
THRESHOLD, SHOCK_VARIANCE, RATE, FLOOR, SURVIVAL = 1.0, 0.0025, 0.05, 0.5, 0.85
FIRST_DIVIDEND, DIVIDEND_VARIANCE, LOWEST_DIVIDEND = 1.3, 0.1574, 0.5
# Evans (1991) scales the bubble by 20; unscaled, it is lost beside a fundamental of 26 or more.
BUBBLE_SCALE = 20.0


def from_model(constants: dict[str, Any], steps: int, rng: np.random.Generator) -> Simulation:
    c = SimpleNamespace(**constants)
    now = SimpleNamespace(stay=c.stay, noise=c.noise, long_run=np.zeros(3), slopes=np.zeros(3))
    over = SimpleNamespace(chain=np.zeros((3, 3)), slopes=np.zeros(3), variances=np.zeros(3))
    quarters = c.quarters_per_step
    regimes.solve(c, c.stay, c.collapse_slope, now.long_run, now.slopes)
    regimes.over_interval(c, now, quarters, over)
    regime, lags = rng.choice(3, p=now.long_run), np.array([1.0, 0.0, 0.0])
    bubble, log_dividend, log_fundamental = np.zeros((3, steps))
    norm = SimpleNamespace(**dict.fromkeys(level.STATE.names or (), 0.0))
    # The first bubble is unknown. With an anchor, that doubt is the norm's, and it changes slowly.
    doubt, lasting = rng.normal(), math.exp(-quarters / c.memory_quarters)
    bubble[:] = c.initial_sd * doubt
    truth = bubble.copy()
    for t in range(1, steps):
        change = rng.normal(c.dividend @ lags * quarters, c.dividend_sd * math.sqrt(quarters))
        moved = dividends.fundamental_change(change, change / quarters, lags, c.dividend, 1 / c.growth)
        log_dividend[t] = log_dividend[t - 1] + change
        log_fundamental[t] = log_fundamental[t - 1] + (change if c.anchored else moved)
        lags[1:] = change / quarters, lags[1]
        regime = rng.choice(3, p=over.chain[regime])
        before = truth[t - 1]
        grown = rng.normal(over.slopes[regime] * before, math.sqrt(over.variances[regime])) - before
        truth[t] = bubble[t] = min(max(bubble[t - 1] + grown, -LARGEST_BUBBLE), LARGEST_BUBBLE)
        if c.anchored:
            level.advance(c, norm, bubble[t] - bubble[t - 1], quarters, 0.0, False)
            doubt = rng.normal(lasting * doubt, math.sqrt(1 - lasting**2))
            truth[t] = norm.bubble + doubt * math.sqrt(level.variance(c, norm))
    readings = {"price": 100 * np.exp(log_fundamental + bubble), "dividend": 4 * np.exp(log_dividend)}
    return Simulation(readings, {"bubble": truth})


def evans(steps: int, rng: np.random.Generator) -> Simulation:
    """The bubble of Evans (1991), added to the price of a random-walk dividend.

    It grows at the interest rate until it passes a threshold, then faster, at a risk of bursting.
    A dividend that would fall too low is drawn again. The truth includes `p_collapse`: 1 at a burst.
    """
    size, dividend, burst = np.full(steps, FLOOR), np.full(steps, FIRST_DIVIDEND), np.zeros(steps)
    for t in range(1, steps):
        grown = (1 + RATE) * size[t - 1]
        if size[t - 1] > THRESHOLD:
            burst[t] = rng.random() > SURVIVAL
            grown = FLOOR + (grown - FLOOR) / SURVIVAL * (1 - burst[t])
        size[t] = grown * rng.lognormal(-SHOCK_VARIANCE / 2, math.sqrt(SHOCK_VARIANCE))
        while (drawn := rng.normal(dividend[t - 1], math.sqrt(DIVIDEND_VARIANCE))) < LOWEST_DIVIDEND:
            pass
        dividend[t] = drawn
    price = dividend / RATE + BUBBLE_SCALE * size
    truth = {"bubble": np.log(price * RATE / dividend), "p_collapse": burst}
    return Simulation({"price": price, "dividend": dividend}, truth)
