"""Does the default learner last? Ten simulated volatility streams: `python -m scripts.accuracy.lasting`."""

import numpy as np

from driftline import Filter
from driftline.models import create_model

STREAMS, STEPS = 10, 200_000
MIDWAY, SETTLING, WINDOW = STEPS // 2, 10_000, 5_000
PARAMETERS = ("long_run_volatility", "persistence", "vol_of_vol", "rho", "drift", "skew")
TROUBLES = {
    "5,000 zero returns": lambda returns: np.zeros(5000),
    "one return repeated 5,000 times": lambda returns: np.full(5000, returns[0]),
    "a million-sigma return": lambda returns: [1e6 * returns.std()],
}


def draw_parameters(rng):
    return {
        "long_run_volatility": 10 ** rng.uniform(-2.5, -1.5),
        "persistence": 1 - 10 ** rng.uniform(-2, -1),
        "vol_of_vol": rng.uniform(0.1, 0.5),
        "rho": rng.uniform(-0.7, 0),
        "drift": 0.0,
        "skew": 0.0,
    }


def stream(truth, steps, rng):
    """Returns, and their scores under the filter that knows the truth."""
    prices = create_model("volatility", truth).simulate(steps + 1, rng).readings["price"]
    returns = np.diff(np.log(prices))
    return returns, Filter("volatility", learning="none", **truth).run({"log_return": returns})["loglik"]


def measure(seed):
    rng = np.random.default_rng(seed)
    truth = draw_parameters(rng)
    returns, best = stream(truth, STEPS, rng)
    live = Filter("volatility", seed=seed)
    first = live.run({"log_return": returns[:MIDWAY]})
    midway = live.snapshot()
    second = live.run({"log_return": returns[MIDWAY:]})
    whole = {name: np.concatenate([first[name], second[name]]) for name in first.estimates}
    row = {"Score lost, whole stream": np.nanmean(best - whole["loglik"])}
    row["Score lost, last 20,000 steps"] = (best - whole["loglik"])[-20_000:].mean()
    for name in PARAMETERS:
        held = np.abs(whole[name] - truth[name]) <= 1.645 * whole[f"{name}_sd"]
        row[f"Coverage of `{name}`"] = held.mean()

    def lost_on_resuming(trouble, later, later_best):
        live.restore(midway)
        scores = live.run({"log_return": np.concatenate([trouble, later])})["loglik"][len(trouble) :]
        return later_best - scores

    changed = lost_on_resuming([], *stream(draw_parameters(rng), SETTLING, rng))
    row["Score lost 5,000 to 10,000 steps after all parameters change"] = changed[-WINDOW:].mean()
    after = slice(MIDWAY, MIDWAY + 1000 + WINDOW)
    for label, trouble in TROUBLES.items():
        lost = lost_on_resuming(trouble(returns), returns[after], best[after])
        row[f"Score lost 1,000 to 6,000 steps after {label}"] = lost[-WINDOW:].mean()
    return row


if __name__ == "__main__":
    rows = [measure(seed) for seed in range(STREAMS)]
    print("| Measure | Mean | Range over streams |\n| --- | --- | --- |")
    for label in rows[0]:
        values = [row[label] for row in rows]
        form = ".0%" if label.startswith("Coverage") else ".4f"
        print(f"| {label} | {np.mean(values):{form}} | {min(values):{form}} to {max(values):{form}} |")
