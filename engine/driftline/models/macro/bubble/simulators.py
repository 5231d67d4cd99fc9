"""Quarterly prices and dividends with a bubble in them."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from driftline.declare import Simulation
from driftline.models.macro.bubble import dividends, regimes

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
    bubble[:] = rng.normal(0, c.initial_sd)
    for t in range(1, steps):
        change = rng.normal(c.dividend @ lags * quarters, c.dividend_sd * math.sqrt(quarters))
        moved = dividends.fundamental_change(change, change / quarters, lags, c.dividend, 1 / c.growth)
        log_dividend[t], log_fundamental[t] = log_dividend[t - 1] + change, log_fundamental[t - 1] + moved
        lags[1:] = change / quarters, lags[1]
        regime = rng.choice(3, p=over.chain[regime])
        drawn = rng.normal(over.slopes[regime] * bubble[t - 1], math.sqrt(over.variances[regime]))
        bubble[t] = min(max(drawn, -LARGEST_BUBBLE), LARGEST_BUBBLE)
    readings = {"price": 100 * np.exp(log_fundamental + bubble), "dividend": 4 * np.exp(log_dividend)}
    return Simulation(readings, {"bubble": bubble})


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
