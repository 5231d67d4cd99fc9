"""Change alerts on made-up series of many shapes: `python -m scripts.accuracy.trend_shapes [SEED]`."""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd

from driftline.filters.gaussian.system import autoregression
from scripts.accuracy.trend_real import announced, scores

REPEATS = 20


def shapes(rng: np.random.Generator, n: int, count: int) -> Iterator[tuple[str, np.ndarray, set[int]]]:
    """One series (n,) of each shape, with its `count` true changes or none."""
    t, noise, uniform = np.arange(n), rng.normal(size=n), rng.uniform
    dates = ((np.arange(count) + 1 + uniform(-0.3, 0.3, count)) * n / (count + 1)).astype(int)
    piece, period = np.searchsorted(dates, t, "right"), rng.choice([4, 7, 12, 24])
    season = np.sin(2 * np.pi * t / period) + 0.5 * rng.normal(size=period)[t % period]
    steps = np.cumsum(rng.choice([-1, 1], count + 1) * uniform(3, 6, count + 1))[piece]
    slopes = ((np.cumsum(rng.integers(1, 3, count + 1)) % 3 - 1) * uniform(0.7, 1.4, count + 1))[piece]
    paydays = np.isin(t, np.cumsum(rng.integers(15, 35, n)) - 10)

    def lingering(phi: float) -> np.ndarray:
        return autoregression(phi, noise) * np.sqrt(1 - phi**2)

    changing = {
        "Steps": steps + noise,
        "Steps in correlated noise": steps + lingering(0.6),
        "Steps on a ramp": steps + noise + t * uniform(3, 30) / n,
        "Steps under a season": steps + noise + uniform(1, 4) * season,
        "Steps among outliers": steps + noise + (rng.random(n) < 0.02) * rng.normal(0, 15, n),
        "Bends in noise": slopes.cumsum() + noise * n * uniform(0.003, 0.02),
        "Bends in a smooth series": np.cumsum(slopes + 0.3 * lingering(0.6)),
    }
    steady = {
        "Noise": noise,
        "Random walk": noise.cumsum(),
        "Smooth growth": np.exp(np.cumsum(uniform(1, 3) / n * (1 + 0.4 * lingering(0.8)))),
        "Season": 2 * season + noise * uniform(0.1, 1),
        "Slow wave": np.sin(t / uniform(4, 10)) + noise * uniform(0.1, 0.6),
        "Noise that grows with the level": np.exp(t * uniform(1, 3) / n + 0.1 * (noise + season)),
        "Recurring jumps": autoregression(0.88, paydays * uniform(0.6, 1.4, n)) + 0.02 * noise,
    }
    yield from ((name, values, set(dates.tolist())) for name, values in changing.items())
    yield from ((name, values, set()) for name, values in steady.items())


if __name__ == "__main__":
    rng, rows = np.random.default_rng(int(sys.argv[1]) if sys.argv[1:] else 1), []
    for _ in range(REPEATS):
        for length, lengths, most in (("120 to 500", (120, 501), 3), ("15 to 60", (15, 61), 1)):
            for name, values, truth in shapes(rng, rng.integers(*lengths), rng.integers(most) + 1):
                for label, size in (("Defaults", None), ("min_size = 0", 0)):
                    row = scores([truth], announced(values, min_size=size), len(values))
                    rows.append({"length": length, "shape": name, "settings": label} | row)
    table = pd.DataFrame(rows).groupby(["length", "shape", "settings"], sort=False).mean().unstack()
    print(table.round(2).to_string(), table.groupby("length").mean().round(2).to_string(), sep="\n")
