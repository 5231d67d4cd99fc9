"""Table 16 of Lee (2008), for the logistic observation: `python -m scripts.accuracy.nonlinear_logistic`."""

import numpy as np
from scipy.optimize import minimize

from driftline import Filter
from driftline.models import create_model

STEPS, RUNS, FITTED_RUNS = 1000, 100, 50
NAMES = ("rho", "nu", "alpha", "sigma")
START, BOUNDS = (0.3, 4, 1.5, 1.3), ((-0.99, 0.99), (0.1, 20), (0.1, 20), (0.1, 5))
# The true parameters, then the printed errors of the state and the reading under the grid.
CASES = {
    "ES50": ((0.5, 5, 2, 1), "0.6338", "1.8237"),
    "ES05": ((0.5, 0.5, 2, 1), "1.1429", "1.0134"),
    "EN50": ((1, 5, 2, 1), "13.19", "1.1318"),
    "EN05": ((1, 0.5, 2, 1), "20.00", "1.0109"),
}
PRINTED_ES50 = {
    "grid": "0.499 | 4.997 | 2.014 | 0.998 | 0.634 | 1.824",
    "ukf": "0.564 | 5.054 | 2.623 | 1.106 | 0.755 | 1.827",
    "ekf": "0.508 | 5.020 | 1.145 | 1.146 | 0.645 | 1.305",
}


def model(values, method="grid", nodes=64):
    parameters = dict(zip(NAMES, map(float, values), strict=True))
    settings = {"functions": "logistic", "initial_mean": 0, "initial_sd": 1, "filter": method, "nodes": nodes}
    return create_model("nonlinear", settings | {"parameters": parameters})


def simulations(values, runs):
    rng = np.random.default_rng(0)
    return [model(values).simulate(STEPS, rng) for _ in range(runs)]


def errors(chosen, simulation):
    result = Filter(chosen).run(simulation.readings)
    gaps = result["state_1"] - simulation.truth["state_1"], result["expected"] - simulation.readings["value"]
    return np.sqrt(np.mean(np.square(gaps), axis=1))


def fitted(method, simulation):
    def cost(values):
        return -Filter(model(values, method)).run(simulation.readings)["loglik"].mean()

    values = minimize(cost, START, bounds=BOUNDS, options={"eps": 1e-6, "ftol": 1e-7}).x
    return *values, *errors(model(values, method), simulation)


def cells(rows):
    means, spreads = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / np.sqrt(len(rows))
    return [f"{mean:.3f} ± {spread:.3f}" for mean, spread in zip(means, spreads, strict=True)]


print("| Filter | ρ = 0.5 | ν = 5 | α = 2 | σ = 1 | RMSE of state | RMSE of reading |\n" + "| --- " * 7 + "|")
for method, printed in PRINTED_ES50.items():
    rows = [fitted(method, each) for each in simulations(CASES["ES50"][0], FITTED_RUNS)]
    print(f"| `{method}` | {' | '.join(cells(rows))} |\n| Printed | {printed} |", flush=True)

print("\n| Case | RMSE of state | Printed | RMSE of reading | Printed |\n" + "| --- " * 5 + "|")
for case, (truth, printed_state, printed_reading) in CASES.items():
    state, reading = cells([errors(model(truth, nodes=128), each) for each in simulations(truth, RUNS)])
    print(f"| {case} | {state} | {printed_state} | {reading} | {printed_reading} |", flush=True)
