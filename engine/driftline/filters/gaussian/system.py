"""A linear Gaussian system as plain matrices, and what follows from them before any reading.

x' = f·x + drift + N(0, q)        y = h·x + offset + N(0, r)
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from driftline.numerics.jit import Array


class Readout(NamedTuple):
    """row·x + offset + N(0, noise)."""

    row: Array
    offset: float = 0.0
    noise: float = 0.0


@dataclass(frozen=True)
class System:
    f: Array  # (n, n)
    h: Array  # (m, n)
    q: Array  # (n, n)
    r: Array  # (m, m)
    drift: Array | float = 0.0  # (n,)
    offset: Array | float = 0.0  # (m,)

    def over(self, steps: int) -> tuple[Array, Array, Array]:
        """f, q and drift for so many steps taken as one."""
        f, q, moved = np.eye(len(self.f)), np.zeros_like(self.q), np.zeros(len(self.f))
        for _ in range(steps):
            f, q, moved = self.f @ f, self.f @ q @ self.f.T + self.q, self.f @ moved + self.drift
        return f, q, moved

    def ahead(self, steps: int) -> tuple[Array, Array, Array]:
        """The readings so many steps on, as read-outs of the state now: rows (m, n), offsets, noises."""
        f, q, moved = self.over(steps)
        return self.h @ f, self.h @ moved + self.offset, np.diag(self.h @ q @ self.h.T + self.r)

    def settled(self, without: ArrayLike = ()) -> Array:
        """The stationary covariance, Σ fᵏq(fᵏ)', summed by doubling. States `without` one get zeros."""
        kept = ~np.isin(np.arange(len(self.f)), without)
        f, cov = (each * np.outer(kept, kept) for each in (self.f, self.q))
        for _ in range(60):
            f, cov = f @ f, cov + f @ cov @ f.T
            if np.abs(f).max() < 1e-9:
                break
        return np.asarray((cov + cov.T) / 2)

    def simulate(self, start: ArrayLike, steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """States (steps, n) and readings (steps, m). The first state is `start` plus a step's noise."""
        states = rng.multivariate_normal(np.zeros(len(self.f)), self.q, steps)
        states[0] += start
        states[1:] += self.drift
        for t in range(1, steps):
            states[t] += self.f @ states[t - 1]
        noise = rng.multivariate_normal(np.zeros(len(self.h)), self.r, steps)
        return states, states @ self.h.T + noise + self.offset


def is_stationary(coefficients: ArrayLike) -> bool:
    """Whether x' = c₁·x + c₂·(the x before) + … dies away."""
    return bool(np.all(np.abs(np.roots([1, *-np.asarray(coefficients)])) < 1 - 1e-9))


def autoregression(persistence: float, moves: Array) -> Array:
    """For simulators, along the first axis: x[0] = moves[0], and x[t] = persistence·x[t − 1] + moves[t]."""
    from scipy.signal import lfilter

    return np.asarray(lfilter([1], [1, -persistence], moves, axis=0))
