"""Lee's (2008) volatility curve, and the lattice for its factor x, which moves by N(0, 1) each step.

variance = floor²·(1 + (cap_ratio² − 1)/(1 + exp(−steepness·(x − midpoint))))
"""

import numpy as np
from numpy.typing import ArrayLike

from driftline.filters.discrete import fixed_grid
from driftline.filters.gaussian.system import autoregression
from driftline.numerics.jit import Array

SPACING = 0.75
# Within ±48: where the curve is flat, a unit root would spread without limit.
FACTOR = fixed_grid.nodes(SPACING)
WIDEST_START = 16.0
USUAL_FLOOR = 0.005  # what simulators take where none is set


def deviations(factor: Array, cap_ratio: ArrayLike, steepness: ArrayLike, midpoint: ArrayLike) -> Array:
    """The volatility, in floors."""
    share = (1 + np.tanh(np.multiply(steepness, factor - np.asarray(midpoint)) / 2)) / 2
    return np.asarray(np.sqrt(1 + (np.square(cap_ratio) - 1) * share))


def _start_variance(persistence: float) -> float:
    """The factor's in the long run, where it has one."""
    return 1 / max(1 - persistence**2, WIDEST_START**-2)


def start(persistence: float) -> Array:
    return fixed_grid.normal_masses(FACTOR, _start_variance(persistence))


def simulate_factor(persistence: float, moves: Array) -> Array:
    """Its path (steps,), from standard normal moves."""
    return autoregression(persistence, np.append(moves[0] * np.sqrt(_start_variance(persistence)), moves[1:]))
