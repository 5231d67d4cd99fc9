"""The Lorenz attractor of Chorin, Morzfeld and Tu (2013): `python -m scripts.accuracy.nonlinear_lorenz`."""

import math
import sys

import numpy as np

from driftline import Filter
from driftline.models import create_model

DELTA, GAP, STEPS, RUNS = 0.01, 48, 960, 300
KICK = math.sqrt(2 * DELTA)
PRINTED = {("implicit", 20): "0.193", ("bootstrap", 20): "0.535", ("bootstrap", 100): "0.234"}


def drift(x, y, z):
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def transition(state):
    """The Klauder–Petersen scheme. The last three states hold the noise of its trial step."""
    x, y, z, u, v, w = state
    a, b, c = drift(x, y, z)
    d, e, f = drift(x + DELTA * a + u, y + DELTA * b + v, z + DELTA * c + w)
    return x + DELTA * (a + d) / 2, y + DELTA * (b + e) / 2, z + DELTA * (c + f) / 2, 0, 0, 0


def transition_sd(state):
    return KICK


def observation(state):
    return state[:3]


def observation_sd(state):
    return math.sqrt(0.1)


def row(label, estimates, printed=""):
    errors = np.linalg.norm(estimates - truth, axis=1)
    spread = errors.std(ddof=1) / math.sqrt(RUNS)
    print(
        f"| {label} | {errors.mean():.3f} ± {spread:.3f} | {np.mean(errors**2):.3f} | {printed} |", flush=True
    )


settings = {"initial_mean": [-5.91652, -5.52332, 24.5723, 0, 0, 0], "initial_sd": [0, 0, 0, KICK, KICK, KICK]}
lorenz = create_model("nonlinear", settings | {"functions": sys.modules[__name__]})
settings |= {"functions": lorenz.functions, "step": "1s"}
rng, seen = np.random.default_rng(0), np.arange(0, STEPS + 1, GAP)
runs = [lorenz.simulate(STEPS + 1, rng) for _ in range(RUNS)]
truth = np.array([[run.truth[f"state_{i}"][-1] for i in (1, 2, 3)] for run in runs])
# The start is known, so the reading there changes nothing.
table = {name: np.concatenate([run.readings[name][seen] for run in runs]) for name in lorenz.input_columns}
table |= {"key": np.arange(RUNS).repeat(len(seen)).astype(str), "time": np.tile(seen, RUNS).astype("M8[s]")}
last = slice(len(seen) - 1, None, len(seen))

print("| Filter | Mean error | Mean squared error | Printed mean error |\n" + "| --- " * 4 + "|")
row("The readings themselves", np.column_stack([table[name][last] for name in lorenz.input_columns]))
choices = [("ekf", 0), ("ukf", 0), *((name, n) for name in ("bootstrap", "implicit") for n in (20, 100))]
for method, count in choices:
    result = Filter("nonlinear", **settings, filter=method, particles=count or 4, threads=1).run(table)
    estimates = np.column_stack([result[f"state_{i}"][last] for i in (1, 2, 3)])
    row(f"`{method}`" + f", {count} particles" * bool(count), estimates, PRINTED.get((method, count), ""))
