"""Learning one regime: a conjugate regression for each speed a on a grid, whose first is a random walk.

    x' − φ·x = (1 − φ)·b + N(0, σ²·v)        φ = exp(−a·dt),  v = (1 − φ²)/(2a)

The level b has the prior N(x, σ²/2a), which is where reversion would put it. As old readings fade,
that prior is renewed at the present x. A walk and reversion start equally likely.
"""

import math

import numpy as np

from driftline.filters.discrete import belief
from driftline.numerics.jit import Array, Record, kernel

GRID = np.concatenate([[0.0], np.geomspace(0.001, 4, 31)])
FEWEST_MOVES = 10

_SUMS = [(name, "f8", GRID.shape) for name in ("ww", "wy", "yy", "log_v")]
_ESTIMATES = [(name, "f8") for name in ("p_reverting", "speed", "level", "level_variance", "variance")]
BANK = np.dtype([("count", "f8"), *_SUMS, *_ESTIMATES])


@kernel
def transition(speed: float, dt: float) -> tuple[float, float]:
    """1 − φ and v."""
    pull = -math.expm1(-speed * dt)
    return pull, pull * (2 - pull) / (2 * speed) if speed > 0 else dt


@kernel
def absorb(bank: Record, grid: Array, x: float, move: float, dt: float, memory: float) -> None:
    kept = math.exp(-dt / memory) if bank.count else 0.0
    bank.count = kept * bank.count + 1
    for j in range(len(grid)):
        w, v = transition(grid[j], dt)
        y, prior = move + w * x, (1 - kept) * 2 * grid[j]
        bank.ww[j] = kept * bank.ww[j] + w * w / v + prior
        bank.wy[j] = kept * bank.wy[j] + w * y / v + prior * x
        bank.yy[j] = kept * bank.yy[j] + y * y / v + prior * x * x
        bank.log_v[j] = kept * bank.log_v[j] + math.log(v)


@kernel
def _squares(bank: Record, j: int) -> float:
    explained = bank.wy[j] ** 2 / bank.ww[j] if j else 0.0
    return float(max(bank.yy[j] - explained, 1e-14 * bank.yy[j], 1e-200))


@kernel
def estimate(bank: Record, grid: Array, weights: Array) -> None:
    """Posterior means, given reversion. A level counts by its speed too, as it does in the expected move."""
    if bank.count < FEWEST_MOVES:
        bank.p_reverting = bank.speed = 0.0
        return
    for j in range(len(grid)):
        weights[j] = -0.5 * (bank.log_v[j] + bank.count * math.log(_squares(bank, j)))
        if j:
            weights[j] -= 0.5 * math.log(bank.ww[j] / (2 * grid[j]))
    reverting = belief.normalise_logs(weights[1:], weights[1:])
    pull = first = second = variance = 0.0
    for j in range(1, len(grid)):
        level, noise = bank.wy[j] / bank.ww[j], _squares(bank, j) / (bank.count - 2)
        pull, variance = pull + weights[j] * grid[j], variance + weights[j] * noise
        first += weights[j] * grid[j] * level
        second += weights[j] * grid[j] * (level * level + noise / bank.ww[j])
    bank.p_reverting = 1 / (1 + (len(grid) - 1) * math.exp(weights[0] - reverting))
    bank.speed, bank.level, bank.variance = pull, first / pull, variance
    bank.level_variance = max(second / pull - bank.level**2, 0.0)
