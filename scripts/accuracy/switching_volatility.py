"""The switching volatility guide's tables: `python -m scripts.accuracy.switching_volatility TABLE [DATA]`.

TABLE is `paper` (Rios and Lopes 2013), `own_priors` (their series, our defaults), `lasting` (long
simulated streams) or `sp500`, which needs DATA.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter
from driftline.models.volatility.switching_volatility import SwitchingVolatility
from driftline.models.volatility.switching_volatility.prior import Prior

LEARNERS = {
    "APF + SS": {"learning": "storvik", "filter": "auxiliary"},
    "BF + SS": {"learning": "storvik"},
    "BF + KS": {"learning": "liu_west"},
    "LW": {"learning": "liu_west", "filter": "auxiliary"},
    "PL": {"learning": "particle_learning"},
    "EM": {"learning": "em"},
}
DESIGNS = {
    1: {"regimes": 1, "long_run_volatility": np.exp(-5), "persistence": 0.9, "vol_of_vol": 1},
    2: {
        "long_run_volatility": np.exp(-2.5),
        "regime_ratio": np.exp(1.5),
        "persistence": 0.5,
        "vol_of_vol": 1,
        "stay_calm": 0.99,
        "stay_turbulent": 0.985,
    },
}
SERIES, RUNS_EACH, STEPS = 3, 10, 1000


class RiosLopes(SwitchingVolatility):
    """Their priors. For kernel smoothing they give the coefficients variance 3, and otherwise 3τ²."""

    def prior(self):
        sd = np.sqrt(3) * (1 if self.learning == "liu_west" else 0.1)
        return Prior(
            mean=(0, -1, 0),
            sd=(sd, sd, sd),
            tie=0,
            sigma=0.1,
            dof=4.01,
            leaves=(0.5, 0.5),
            times=(1, 1),
            first_turbulent=0.5 * (self.regimes - 1),
            first_h=(0, 0),
            first_h_sd=1,
            lowest_persistence=-1,
        )


def show(table):
    print("| |", " | ".join(table.columns), "|\n|", " --- |" * (1 + len(table.columns)))
    for label, row in table.iterrows():
        print(f"| {label} |", " | ".join(row), "|", flush=True)


def in_their_terms(result):
    pull = 1 - result["persistence"]
    alpha = 2 * pull * np.log(result["long_run_volatility"])
    paths = {"α₁": alpha, "α₂": alpha + 2 * pull * np.log(result["regime_ratio"]), "η": 1 - pull}
    paths["τ²"] = result["vol_of_vol"] ** 2
    return pd.DataFrame(paths | {"p₁₁": result["stay_calm"], "p₂₂": result["stay_turbulent"]})


def regime_score(result, regime):
    return 100 * np.nanmean((result["p_turbulent"] - regime) ** 2)


def simulated(design, series):
    rng = np.random.default_rng(series)
    regime, volatility = SwitchingVolatility(**design).hidden_path(STEPS, rng)
    return regime, {"log_return": volatility * rng.standard_normal(STEPS)}


def own_priors():
    """The first returns only set the scale, and are not scored."""
    for name, learner in LEARNERS.items():
        scores = []
        for series, seed in np.ndindex(SERIES, RUNS_EACH):
            regime, readings = simulated(DESIGNS[2], series)
            result = Filter(SwitchingVolatility(**learner, particles=5000, seed=seed)).run(readings)
            scores.append(regime_score(result, regime))
        print(f"{name}: QPS {np.mean(scores):.3g}", flush=True)


def paper():
    for regimes, design in DESIGNS.items():
        theirs, rows, known = {"regimes": regimes, "long_run_volatility": 1, "memory": 10**9}, [], []
        for series in range(SERIES):
            regime, readings = simulated(design, series)
            reference = Filter(RiosLopes(**theirs, **LEARNERS["APF + SS"], particles=100_000)).run(readings)
            told = Filter(SwitchingVolatility(**design, learning="none", particles=5000)).run(readings)
            known.append((regime_score(told, regime), regime_score(reference, regime)))
            for name, learner in LEARNERS.items():
                for seed in range(1, 1 + RUNS_EACH):
                    result = Filter(RiosLopes(**theirs, **learner, particles=5000, seed=seed)).run(readings)
                    errors = (in_their_terms(result) - in_their_terms(reference)).abs().mean()
                    rows.append({"learner": name, "QPS": regime_score(result, regime), **errors})
        print(f"\nk = {regimes}. QPS with the true parameters, and of the reference:", np.mean(known, axis=0))
        show(pd.DataFrame(rows).groupby("learner", sort=False).mean().dropna(axis=1).T.map("{:.3g}".format))


def lasting(streams=4, steps=50_000):
    """Each learner starts from the defaults, and is scored after the first fifth of each stream."""
    names = (
        "long_run_volatility",
        "regime_ratio",
        "persistence",
        "vol_of_vol",
        "stay_calm",
        "stay_turbulent",
    )
    truths = [(0.02, 4, 0.8, 0.3, 0.98, 0.96), (0.005, 2, 0.95, 0.15, 0.997, 0.99)]
    rows, late = [], slice(steps // 5, None)
    for stream in range(streams):
        truth = dict(zip(names, truths[stream % 2], strict=True))
        readings = SwitchingVolatility(**truth).simulate(steps, np.random.default_rng(100 + stream)).readings
        known = Filter(SwitchingVolatility(**truth, learning="none")).run(readings)["loglik"][late].mean()
        for learning in ("liu_west", "storvik", "particle_learning", "em"):
            result = Filter(
                SwitchingVolatility(learning=learning, particles=2048 if learning == "liu_west" else 512)
            ).run(readings)
            held = {n: (abs(result[n] - truth[n]) < 1.645 * result[f"{n}_sd"])[late].mean() for n in names}
            rows.append({"learning": learning, "loss": known - result["loglik"][late].mean(), **held})
    table = pd.DataFrame(rows).groupby("learning", sort=False).mean()
    show(table.map("{:.0%}".format).assign(loss=table.loss.map("{:.4f}".format)))


def sp500(data):
    prices, rows = pd.read_csv(Path(data, "markets/sp500_daily.csv")), {}
    learners = ({"learning": name, "particles": 512} for name in ("storvik", "particle_learning", "em"))
    for choice in ({}, {"tails": "student"}, {"tails": "stable"}, {"regimes": 1}, *learners):
        runs = [
            Filter(SwitchingVolatility(**choice, seed=seed)).run(prices, map={"price": "close"})
            for seed in range(5)
        ]
        scores = [run["loglik"][501:].mean() for run in runs]
        breached = np.mean([run["log_return"][501:] < run["forecast_q01"][500:-1] for run in runs])
        label = ", ".join(f"`{name}={value}`" for name, value in choice.items()) or "Defaults"
        rows[label] = f"{np.mean(scores):.4f}", f"{min(scores):.4f} to {max(scores):.4f}", f"{breached:.2%}"
    show(pd.DataFrame(rows, ["Mean `loglik`", "Range over seeds", "`forecast_q01` breached"]).T)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (paper, own_priors, lasting, sp500)}
    tables[sys.argv[1]](*sys.argv[2:])
