"""`bubble` on Shiller's S&P history and on Evans simulations: `python -m scripts.accuracy.bubble DATA`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from driftline import Filter, Result
from driftline.models import create_model
from driftline.models.macro.bubble.presets import FITTED, REGIMES_OF

COLUMNS = {"price": "real_price", "dividend": "real_dividend"}
STARTS = 6


def history(data: Path, months: int = 3) -> pd.DataFrame:
    table = pd.read_csv(data / "markets/shiller_sp500_monthly.csv", parse_dates=["date"])
    return table[(table.date.dt.month % months == 0) & (table.date.dt.year <= 2017)].reset_index(drop=True)


def run(table: pd.DataFrame, **parameters: Any) -> Result:
    return Filter("bubble", threads=1, **parameters).run(table, map=COLUMNS)


def collapses(result: Result) -> list[str]:
    return [a["time"][:7] for a in result.alerts if (a["type"], a["state"]) == ("collapse", "raised")]


def fit(table: pd.DataFrame, variant: str) -> dict[str, Any]:
    """Maximum likelihood with a noise level per regime, from random starts. ψ is held at 1, its bound."""
    size = len(REGIMES_OF[variant])
    readings = {name: table[column].to_numpy() for name, column in COLUMNS.items()}

    def unpack(x: np.ndarray) -> dict[str, Any]:
        values = {"psi": 1.0, "dividend_drift": x[0] / 100, "dividend_ar": list(np.tanh(x[1:3]) * 0.45)}
        values |= {"dividend_sd": np.exp(x[3]), "noise": list(np.exp(x[4 : 4 + size]))}
        shares = special.expit(x[4 + size :]).clip(0.001, 0.999)
        if size > 1:
            values |= {"stay": list(shares[:size]), "collapse_slope": min(shares[size], 0.99)}
        return values | ({"exploding_share": shares[-1]} if variant.endswith("v2") else {})

    def cost(x: np.ndarray) -> float:
        return -np.nansum(
            Filter("bubble", variant=variant, learning=False, **unpack(x)).run(readings)["loglik"]
        )

    rng = np.random.default_rng(0)
    centre = [
        0.3,
        0.5,
        0,
        -3.4,
        *[-2.5] * size,
        *([3, *[1] * size] if size > 1 else []),
        *[0] * variant.endswith("v2"),
    ]
    spread = np.where(np.arange(len(centre)) < 4, 0, 0.5)
    bounds = [(-2, 2)] * 3 + [(-6, 0)] * (1 + size) + [(-6, 6)] * (len(centre) - 4 - size)
    fits = [
        optimize.minimize(cost, rng.normal(centre, spread), method="L-BFGS-B", bounds=bounds)
        for _ in range(STARTS)
    ]
    best = unpack(min(fits, key=lambda each: each.fun).x)
    return {name: np.round(value, 4).tolist() for name, value in best.items()}


def main(data: Path) -> None:
    table = history(data)
    early = table.date.dt.year < 1950
    print("| Variant | Thesis's values | Fitted | Fitted, learning | From 1950, fitted before |")
    for variant in REGIMES_OF:
        before = run(table, variant=variant, **fit(table[early], variant))
        scores = [
            run(table, variant=variant, preset="wang_2018", learning=False)["loglik"],
            run(table, variant=variant, learning=False)["loglik"],
            run(table, variant=variant)["loglik"],
            before["loglik"][~early],
        ]
        print(
            f"| `{variant}` | {' | '.join(f'{np.nansum(each):.1f}' for each in scores)} |", collapses(before)
        )
    for months, step in ((3, None), (1, "1mo"), (12, "1y")):
        result = run(history(data, months), step=step)
        exploding = [
            a["time"][:7] for a in result.alerts if (a["type"], a["state"]) == ("exploding", "raised")
        ]
        print(f"step {step}: collapse {collapses(result)}; exploding {exploding}")
    for variant in list(REGIMES_OF)[1:]:
        print(
            variant,
            "on Evans simulations:",
            {k: round(float(x), 2) for k, x in evans_detection(variant).items()},
        )


def evans_detection(variant: str, series: int = 500) -> dict[str, float]:
    model, rng = create_model("bubble", {"variant": variant, "simulator": "evans"}), np.random.default_rng(0)
    drops, caught, false = [], [], 0
    for _ in range(series):
        simulation = model.simulate(100, rng)
        alerts = Filter(model).run(simulation.readings).alerts
        raised = {a["time"] for a in alerts if (a["type"], a["state"]) == ("collapse", "raised")}
        bursts = {t for t in np.flatnonzero(simulation.truth["p_collapse"]) if t >= model.warmup() + 3}
        drops += [simulation.truth["bubble"][t - 1] - simulation.truth["bubble"][t] for t in bursts]
        caught += [t in raised for t in bursts]
        false += len(raised - bursts)
    large = np.array(drops) > 0.3
    figures = {"bursts": len(caught), "caught": np.mean(caught), "large": large.sum()}
    return figures | {"large caught": np.array(caught)[large].mean(), "false per series": false / series}


if __name__ == "__main__":
    if "--fit" in sys.argv:
        print({variant: fit(history(Path(sys.argv[1])), variant) for variant in FITTED})
    else:
        main(Path(sys.argv[1]))
