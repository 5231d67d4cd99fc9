"""The law of the next return: the model's own, with the next h taken as normal, or the calibrated one."""

import functools
import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import Tick
from driftline.families.particle_volatility import Move, teaches
from driftline.families.returns import LEVEL
from driftline.models.volatility.volatility import calibration
from driftline.numerics import skewed
from driftline.numerics.distributions import deviate_between
from driftline.numerics.elementary import exp32
from driftline.numerics.jit import Array, Record, kernel

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()
SPREADS = np.linspace(0, 4, 41)
SKEWS = np.array([-0.4, 0, 0.4])


@functools.cache
def tail_table() -> Array:
    """(2, 3, 41): the log depth of the 1% quantile of exp(s·Z/2)·ε, and of the mean below it.

    The other axes are SKEWS, and s in SPREADS.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    weights /= weights.sum()
    shrink = np.exp(-np.outer(SPREADS, nodes) / 2)
    values = -np.geomspace(1e-3, 20, 400)[::-1]
    table = np.zeros((2, len(SKEWS), len(SPREADS)))
    for k, skew in enumerate(SKEWS):
        below = np.array([skewed.below(value, skew) + 1e-300 for value in values.tolist()])
        excess = np.cumsum(below * np.gradient(values)) - below * np.gradient(values) / 2  # ∫below
        low, high = np.zeros_like(SPREADS), np.full_like(SPREADS, 8.0)
        for _ in range(20):
            middle = (low + high) / 2
            shocks = -np.exp(middle)[:, None] * shrink
            too_near = np.exp(np.interp(shocks, values, np.log(below))) @ weights > LEVEL
            low, high = np.where(too_near, middle, low), np.where(too_near, high, middle)
        further = np.exp(np.interp(shocks, values, np.log(excess))) / shrink @ weights / LEVEL
        table[:, k] = low, np.log(np.exp(low) + further)
    return table


@kernel
def _depth(table: Array, state: Record) -> float:
    """Read one half of `tail_table`: along a line in the spread, and a parabola in the skew."""
    position = min(state.next_h_sd / SPREADS[1], len(SPREADS) - 1.001)
    j, u = int(position), state.next_skew / SKEWS[2]
    shares, total = (u * (u - 1) / 2, 1 - u * u, u * (u + 1) / 2), 0.0
    for k in range(3):
        total += shares[k] * (table[k, j] + (position - j) * (table[k, j + 1] - table[k, j]))
    return math.exp(state.next_h / 2 + total)


@kernel
def _residual(state: Record, error: float) -> float:
    """The normal deviate with as much below it as the forecast had below this error, per √step."""
    side, tail = 1.0 if error < 0 else -1.0, 0.0
    for k in range(len(NODES)):
        shock = error * exp32(f32(-0.5 * (state.next_h + state.next_h_sd * NODES[k])))
        tail += NODE_WEIGHTS[k] * skewed.below(side * shock, side * state.next_skew)
    return side * deviate_between(tail, 1 - tail)


@kernel
def judge(c: Record, state: Record, work: Record, y: Move, tick: Tick, out: Record) -> None:
    """Set the return against the last forecast. The calibrated law replaces the particles' `loglik`."""
    (value, span), law = y, state.law
    error = value - state.next_drift * span
    if not (c.calibrate and law.sd):
        law.sd = law.count = 0
        if not math.isnan(value):
            out.residual = _residual(state, error / math.sqrt(span))
        return
    shock = math.nan if math.isnan(value) else calibration.score(law, error, span, out)
    if teaches(c, state.feed, value):
        calibration.learn(law, work.law, shock)
    elif tick.dt > 0:
        calibration.average(law, 0.0, math.exp(state.next_h + state.next_h_sd**2 / 2))


@kernel
def publish(c: Record, state: Record, out: Record) -> None:
    sd = math.exp(state.next_h / 2 + state.next_h_sd**2 / 4)
    if c.calibrate:
        calibration.forecast(state.law, state.next_drift, sd, out)
    else:
        out.forecast_volatility = sd
        out.forecast_q01 = state.next_drift - _depth(c.tails[0], state)
        out.expected_shortfall = state.next_drift - _depth(c.tails[1], state)
