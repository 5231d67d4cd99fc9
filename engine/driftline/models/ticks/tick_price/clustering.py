"""Which prices attract trades, and the chance of a price given the tick nearest the value."""

import math
from typing import NamedTuple

import numpy as np

from driftline.numerics.jit import Array, kernel
from driftline.numerics.matrices import fill

KINDS = 3  # of round price, at most
REACH = 4  # the furthest that clustering moves a price, in ticks
LOOSE = -1  # a price that is not round, and so may move
OFF_TICK = 10  # the row of `targets` for a price between ticks


class Convention(NamedTuple):
    kinds: tuple[int, ...]  # of each tick in a cycle
    usual: tuple[float, ...]  # Zhu and Huang's chance of moving to each kind

    def nearest(self, ticks: Array, kind: int) -> Array:
        """The nearest price of this kind to each."""
        offsets = np.array(sorted(range(-REACH, REACH + 1), key=abs))
        found = np.take(self.kinds, ticks[:, None] + offsets, mode="wrap") == kind
        return np.asarray(ticks + offsets[found.argmax(axis=1)])

    def targets(self) -> Array:
        """Where clustering takes each tick near a price, both measured from that price.

        By the price's place in the cycle, the kind of clustering (none comes last) and the tick.
        """
        around = np.arange(-REACH, REACH + 1)
        targets = np.tile(around, (OFF_TICK + 1, KINDS + 1, 1))
        for place in range(len(self.kinds)):
            loose = np.take(self.kinds, place + around, mode="wrap") == LOOSE
            for kind in range(len(self.usual)):
                targets[place, kind, loose] = self.nearest(place + around[loose], kind) - place
        return targets

    def cluster(self, ticks: Array, chances: Array, rng: np.random.Generator) -> Array:
        drawn = np.searchsorted(np.cumsum(chances), rng.random(len(ticks)))
        loose = np.take(self.kinds, ticks % len(self.kinds)) == LOOSE
        for kind in range(len(chances)):
            moved = loose & (drawn == kind)
            ticks[moved] += self.nearest(places := ticks[moved] % len(self.kinds), kind) - places
        return ticks


DECIMAL = Convention((1, LOOSE, LOOSE, LOOSE, LOOSE, 0, LOOSE, LOOSE, LOOSE, LOOSE), (0.0093, 0.0287))
EIGHTHS = Convention((2, LOOSE, 0, LOOSE, 1, LOOSE, 0, LOOSE), (0.225, 0.066, 0.3))


def convention_for(tick_size: float) -> Convention:
    return EIGHTHS if tick_size <= 1 / 8 and math.log2(tick_size).is_integer() else DECIMAL


@kernel
def staircase(rho: float, chances: Array, targets: Array, equal: float, lower: bool, heights: Array) -> None:
    """heights[r + j] ← equal·P(trade = price | the value rounds to price + j), for |j| ≤ r.

    `lower` adds P(trade < price | the same), less 1 where j < 0 so that it too dies away on both sides.
    It sums over the trade before clustering. Zhu and Huang's Table 15.1 has errors where D = 1 and D ≥ 5.
    """
    middle = len(heights) // 2
    fill(heights, 0.0)
    for side in (1, -1):  # the noise's geometric tail runs each way from every tick
        carried = 0.0
        for j in range(-side * middle, side * (middle + 1), side):
            if lower and j == min(side, 0):
                carried += side * rho / (1 - rho)
            weight = 0.0
            for kind in range(len(chances) if abs(j) <= REACH else 0):
                target = targets[kind, REACH + j]
                weight += chances[kind] * (equal * (target == 0) + lower * (int(target < 0) - int(j < 0)))
            heights[middle + j] += (1 - rho) * (weight + carried) / 2
            carried = rho * (carried + weight)
