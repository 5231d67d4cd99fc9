"""`nonlinear`'s learners beside an exact posterior: `python -m scripts.accuracy.learning`."""

import numpy as np
from scipy import signal

from driftline import Filter

TRUTH, NOISE = np.array([0.8, 0.4]), 0.5
SETTINGS = {
    "functions": {
        "transition": lambda x, p: p.phi * x,
        "transition_sd": lambda x, p: p.luck,
        "observation": lambda x: x,
        "observation_sd": lambda x: NOISE,
    },
    "parameters": {"phi": 0.5, "luck": 1},
    "learn": {"phi": [0, 1], "luck": [0.01, 3]},
    "initial_mean": 0,
    "initial_sd": 1,
}


def simulated(steps: int, seed: int) -> np.ndarray:
    shocks, noise = np.random.default_rng(seed).standard_normal((2, steps))
    return signal.lfilter([TRUTH[1]], [1, -TRUTH[0]], shocks) + NOISE * noise


def exact_logliks(values: np.ndarray, phi: np.ndarray, luck: np.ndarray) -> np.ndarray:
    mean, variance, logliks = 0 * phi, 1 + 0 * phi, []
    for y in values:
        total = variance + NOISE**2
        logliks.append(-0.5 * (np.log(2 * np.pi * total) + (y - mean) ** 2 / total))
        mean = phi * (mean + variance / total * (y - mean))
        variance = phi**2 * variance * NOISE**2 / total + luck**2
    return np.array(logliks)


def learned(values: np.ndarray, learning: str, seed: int) -> tuple[np.ndarray, ...]:
    result = Filter("nonlinear", **SETTINGS, learning=learning, seed=seed).run(values)
    means, sds = (np.column_stack([result[f"phi{end}"], result[f"luck{end}"]]) for end in ("", "_sd"))
    return means, sds, result["loglik"]


def main() -> None:
    np.set_printoptions(precision=3)
    grid = np.stack(np.meshgrid(np.linspace(0.4, 0.99, 70), np.linspace(0.15, 0.7, 70)), -1).reshape(-1, 2)
    for learning in ("liu_west", "storvik"):
        found: dict[int, list] = {500: [], 2000: []}
        for seed in range(100, 130):
            values = simulated(2000, seed)
            totals, (means, sds, _) = (
                exact_logliks(values, *grid.T).cumsum(0),
                learned(values, learning, seed),
            )
            for steps, rows in found.items():
                weights = np.exp(totals[steps - 1] - totals[steps - 1].max())
                mean = np.average(grid, 0, weights)
                sd = np.sqrt(np.average((grid - mean) ** 2, 0, weights))
                rows.append([(means[steps - 1] - mean) / sd, sds[steps - 1] / sd])
        for steps, rows in found.items():
            errors, ratios = np.swapaxes(rows, 0, 1)
            print(learning, steps, "error", np.sqrt(np.mean(errors**2, 0)), "sd ratio", np.median(ratios, 0))
        long = []
        for seed in range(200, 203):
            values = simulated(200_000, seed)
            means, sds, loglik = (each[10_000:] for each in learned(values, learning, seed))
            loss = np.mean(exact_logliks(values, *TRUTH)[10_000:] - loglik)
            covered = np.mean(abs(means - TRUTH) < 1.645 * sds, 0)
            long.append([loss, *np.sqrt(np.mean((means - TRUTH) ** 2, 0)), *covered])
        print(learning, "200,000: loss, two errors, two coverages", np.mean(long, 0).round(4).tolist())


if __name__ == "__main__":
    main()
