"""Which prices attract trades, and the chance of a price given the tick nearest the value."""

import math
from typing import NamedTuple

import numpy as np

from driftline.numerics.jit import Array, kernel

KINDS = 3  # of round price, at most
REACH = 4  # the furthest that clustering moves a price, in ticks
LOOSE = -1  # a price that is not round, and so may move
OFF_TICK = 10  # the row of the tables for a price between ticks


class Convention(NamedTuple):
    kinds: tuple[int, ...]  # of each tick in a cycle
    usual: tuple[float, ...]  # Zhu and Huang's chance of moving to each kind

    def nearest(self, ticks: Array, kind: int) -> Array:
        """The nearest price of this kind to each."""
        offsets = np.array(sorted(range(-REACH, REACH + 1), key=abs))
        found = np.take(self.kinds, ticks[:, None] + offsets, mode="wrap") == kind
        return np.asarray(ticks + offsets[found.argmax(axis=1)])

    def tables(self) -> dict[str, Array]:
        """By place in the cycle: the price's kind, and which of the ticks around it can move to it."""
        kinds, sources = np.full(OFF_TICK + 1, KINDS), np.zeros((OFF_TICK + 1, 2 * REACH + 1))
        for place, kind in enumerate(self.kinds):
            around = place + np.arange(-REACH, REACH + 1)
            kinds[place] = kind
            if kind != LOOSE:
                loose = np.take(self.kinds, around, mode="wrap") == LOOSE
                sources[place] = loose & (self.nearest(around, kind) == place)
        return {"kinds": kinds, "sources": sources}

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
def likelihood(rho: float, stays: float, pull: float, sources: Array, heights: Array) -> None:
    """heights (2r + 1,) ← P(price | the value rounds to price − r + i).

    It sums over the price before clustering. Zhu and Huang's Table 15.1 has errors where D = 1 and D ≥ 5.
    """
    middle, below, above = len(heights) // 2, 0.0, 0.0
    for i in range(len(heights)):
        heights[i] = 0.0
    for i in range(len(heights)):  # a geometric tail runs each way from every source, and they are symmetric
        source = i - middle + REACH
        weight = stays if i == middle else pull * sources[source] if 0 <= source <= 2 * REACH else 0.0
        below, above = rho * (below + above), weight
        heights[i] += (1 - rho) * (weight + below) / 2
        heights[len(heights) - 1 - i] += (1 - rho) * (weight + below) / 2
