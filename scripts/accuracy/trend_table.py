"""Table 6.4.1 of Wang (2018): `python -m scripts.accuracy.trend_table [SERIES]`.

Each row is tuned by grid on series of its own, and scored on fresh ones. The slow methods are
scored on the first twenty of those; `ℓ1 gap` is the mean square between ours and the solver's fit.
"""

import itertools
import sys

import cvxpy as cp
import numpy as np

from driftline import Filter

T = np.arange(1, 101)
TRUTHS = {
    1: np.select([T <= 30, T <= 50, T <= 75], [2, -1, 1.5], -0.5),
    2: np.select([T <= 40, T <= 70], [T / 20, 10 / 3 - T / 30], T / 15 - 11 / 3),
    3: np.select(
        [T <= 40, T <= 70],
        [1 - ((T - 20) / 20) ** 2, 0.75 * (((T - 55) / 15) ** 2 - 1)],
        1.25 - 1.25 * ((T - 95) / 25) ** 2,
    ),
}
PRINTED_BEST = {1: (0.0335, 0.163, 0.422), 2: (0.0138, 0.0932, 0.243), 3: (0.0160, 0.0846, 0.234)}
NOISES = (0.5, 1.0, 2.0)
RATES = (0.01, 0.03, 0.1)
SIZES = {1: (1, 2, 4), 2: (0.025, 0.05, 0.1), 3: (0.003, 0.006, 0.012)}
PENALTIES = {1: 2.0 ** np.arange(0, 4), 2: 2.0 ** np.arange(4, 8), 3: 2.0 ** np.arange(6, 10)}
TUNING, SLOW = 40, 20
THESIS = {"jumps": False, "outlier_rate": 0, "correlation": 0}


def whole_series(series: np.ndarray, **settings: object) -> np.ndarray:
    """Estimates (m, n) given all n readings: a lag of n − 1, flushed by as many missing readings."""
    m, n = series.shape
    padded = np.pad(series, ((0, 0), (0, n - 1)), constant_values=np.nan)
    table = {"key": np.repeat(np.arange(m).astype(str), 2 * n - 1), "value": padded.ravel()}
    run = Filter("trend", threads=1, lag=n - 1, **THESIS, **settings).run(table)
    return run["delayed_trend"].reshape(m, -1)[:, n - 1 :]


def convex(series: np.ndarray, order: int, weight: float) -> np.ndarray:
    fit = cp.Variable(series.shape)
    cost = cp.sum_squares(series - fit) / 2 + weight * cp.sum(cp.abs(cp.diff(fit, order, axis=1)))
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    return fit.value


def row(order: int, sd: float, count: int) -> dict[str, float]:
    truth, rng = TRUTHS[order], np.random.default_rng([order, int(10 * sd)])
    tuning, fresh = (rng.normal(truth, sd, (m, len(T))) for m in (TUNING, count))
    known = {"order": order, "noise_sd": sd}

    def error(fit: np.ndarray) -> float:
        return float(np.mean((fit - truth) ** 2))

    grid = [
        known | {"change_rate": rate, "change_size": size / sd}
        for rate, size in itertools.product(RATES, SIZES[order])
    ]
    best = min(grid, key=lambda choice: error(whole_series(tuning, paths=32, **choice)))
    penalty = min(PENALTIES[order], key=lambda choice: error(convex(tuning, order, choice * sd)))
    few = fresh[:SLOW]
    default = whole_series(fresh, paths=32, **best)
    annealed = whole_series(few, method="l1", paths=2, particles=8, annealing=256, penalty=penalty, **known)
    return {
        "Fearnhead-Clifford": error(default),
        "Top-K": error(whole_series(fresh, method="top_k", paths=32, **best)),
        "Fearnhead-Clifford, few": error(default[:SLOW]),
        "Mixture Kalman, few": error(
            whole_series(few, method="mixture_kalman", paths=100, lookahead=1, **best)
        ),
        "ℓ1, few": error(annealed),
        "Solver, few": error(solved := convex(few, order, penalty * sd)),
        "ℓ1 gap": float(np.mean((annealed - solved) ** 2)),
        "Rate": best["change_rate"],
        "Size": best["change_size"],
        "Penalty": penalty,
    }


if __name__ == "__main__":
    for number, (order, sd) in enumerate(itertools.product(TRUTHS, NOISES)):
        cells = {"k": order, "σ": sd, "Printed best": PRINTED_BEST[order][NOISES.index(sd)]}
        cells |= row(order, sd, int(sys.argv[1]) if sys.argv[1:] else 500)
        if number == 0:
            print("|", " | ".join(cells), "|\n|" + " --- |" * len(cells))
        print("|", " | ".join(f"{cell:.3g}" for cell in cells.values()), "|", flush=True)
