"""The parameters of each particle: `theta` (9, n) as the model uses them, `free` (9, n) as they are jittered.

In `theta` the drift is in long-run volatilities. In `free` the first row is log √θ, and the
others are logits of their place between LOW and HIGH.
"""

import math

import numpy as np
from numpy import float32 as f32

from driftline.declare import Tick
from driftline.filters.particle import smc
from driftline.numerics.elementary import ONE, clamp, exp32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import fill
from driftline.numerics.random import fill_normal

#                        low   high  prior spread  its floor
TABLE = {
    "long_run_volatility": (-28, 14, 0.5, 0.15),
    "persistence": (0, 0.9995, 0.8, 0.3),
    "vol_of_vol": (0, 1.05, 0.6, 0.15),
    "rho": (-0.96, 0.96, 1.0, 0.25),
    "drift": (-2, 2, 0.05, 0.02),
    "jump_rate": (0, 0.21, 0.8, 0.35),
    "jump_mean": (-21, 21, 0.15, 0.06),
    "jump_sd": (0.4, 31, 0.4, 0.2),
    "variance_jump": (0, 21, 0.7, 0.35),
}
NAMES = tuple(TABLE)
UNIT, PHI, SIGMA, RHO, DRIFT, RATE, JUMP_MEAN, JUMP_SD, LIFT = range(len(NAMES))
LOW, HIGH, PRIOR_SPREADS, SPREAD_FLOORS = np.array(list(TABLE.values())).T.copy()


@inline_kernel
def _given(c: Record, k: int, unit: float) -> float:
    return unit if k == UNIT else float(c.given[k] / unit if k == DRIFT else c.given[k])


@kernel
def draw_prior(c: Record, free: Array, unit: float, tick: Tick, purpose: int) -> None:
    for k in range(len(free)):
        place = clamp((_given(c, k, unit) - LOW[k]) / (HIGH[k] - LOW[k]), 1e-4, 1 - 1e-4)
        centre = math.log(unit) if k == UNIT else math.log(place / (1 - place))
        fill_normal(free[k], tick.stream, tick.step, purpose + k)
        for i in range(free.shape[1]):
            free[k, i] = centre + PRIOR_SPREADS[k] * free[k, i]


@kernel
def unpack(c: Record, free: Array, unit: float, theta: Array) -> None:
    for k in range(len(free)):
        low, high = f32(LOW[k]), f32(HIGH[k])
        if not c.learning:
            fill(theta[k], _given(c, k, unit))
        elif k == UNIT:
            for i in range(free.shape[1]):
                theta[k, i] = exp32(clamp(free[k, i], low, high))
        else:
            for i in range(free.shape[1]):
                free[k, i] = clamp(free[k, i], f32(-8), f32(8))  # further out, the data cannot call it back
                theta[k, i] = low + (high - low) / (ONE + exp32(-free[k, i]))


@kernel
def publish(theta: Array, weights: Array, out: Record) -> None:
    for k in range(len(theta)):
        out.parameters[k], out.spreads[k] = smc.moments(theta[k], weights)
    out.parameters[DRIFT] *= out.parameters[UNIT]
    out.spreads[DRIFT] *= out.parameters[UNIT]
