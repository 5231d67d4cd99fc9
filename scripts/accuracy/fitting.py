"""The figures of docs/guides/fitting.md: `python -m scripts.accuracy.fitting DATA [SECTION]...`."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from driftline import Fit, fit
from driftline.models import create_model
from scripts.accuracy.bubble import COLUMNS, history

AR = {"transition": 0.7, "observation": 1, "state_cov": 0.49, "obs_cov": 1, "initial_cov": 1}
SLOPES = AR | {"regimes": [{"transition": 0.7}, {"transition": 5}], "chain": [[0.9, 0.1], [0.9, 0.1]]}
SV = {"long_run_volatility": 0.02, "persistence": 0.93, "vol_of_vol": 0.35, "rho": -0.5, "skew": -0.2}


def simulated(model: str, truth: dict[str, Any], steps: int, seed: int) -> dict[str, np.ndarray]:
    return create_model(model, truth).simulate(steps, np.random.default_rng(seed)).readings


def show(label: str, *arguments: Any, **options: Any) -> None:
    started = time.process_time()
    found = fit(*arguments, threads=1, **options)
    print(f"{label}: loglik {found.loglik:.2f} in {time.process_time() - started:.1f} s", *found.notes)
    print(
        "   ", {name: f"{x:.5g} ± {found.standard_errors[name]:.3g}" for name, x in found.estimates.items()}
    )
    print("   ", found.diagnostics, flush=True)


def coverage(label: str, fits: list[Fit], truth: dict[str, float]) -> None:
    gaps = [
        [(each.estimates[name] - x) / each.standard_errors[name] for name, x in truth.items()]
        for each in fits
    ]
    print(
        f"{label}: {sum(each.converged for each in fits)} of {len(fits)} converged;",
        f"{np.sum(np.abs(gaps) < 1.96)} of {np.size(gaps)} intervals cover the truth",
        flush=True,
    )


def nile(data: Path) -> None:
    values = pd.read_csv(data / "macro/nile.csv").volume.to_numpy(float)
    show("Nile", "level", values)
    peer = sm.tsa.UnobservedComponents(values, "llevel", use_exact_diffuse=True)
    peer = peer.fit(method="nm", maxiter=2000, xtol=1e-8, cov_type="approx", disp=False)
    print("statsmodels:", peer.llf_obs[1:].sum(), peer.params, peer.bse)


def bubble(data: Path) -> None:
    table = history(data)
    show("one regime", "bubble", table, map=COLUMNS, params={"variant": "one_regime"})
    shared = {"variant": "two_regimes", "noise": 0.1}
    show("two regimes, one noise", "bubble", table, map=COLUMNS, params=shared, free=["noise"])
    show("two regimes", "bubble", table, map=COLUMNS, params={"variant": "two_regimes"})


def volatility(data: Path) -> None:
    show("S&P 500", "volatility", pd.read_csv(data / "markets/sp500_daily.csv").close)


def methods(data: Path) -> None:
    returns = {"log_return": pd.read_csv(data / "markets/gbpusd_1981_1985.csv").ret / 100}
    for method in ("simulated", "sa_smcw", "asa_smcw", "pmcmc"):
        show(f"GBP/USD, {method}", "volatility", returns, hold=["rho", "skew", "drift"], method=method)


def recovery(_: Path) -> None:
    truth = {"obs_var": 4.0, "level_var": 1.0}
    coverage("level", [fit("level", simulated("level", truth, 1000, seed)) for seed in range(100)], truth)
    coverage(
        "volatility", [fit("volatility", simulated("volatility", SV, 2000, seed)) for seed in range(5)], SV
    )


def slopes(_: Path) -> None:
    start = SLOPES | {"regimes": [{"transition": 0.4}, {"transition": 3}]}
    fits = [
        fit(
            "switching",
            simulated("switching", SLOPES, 200, seed),
            params=start,
            hold=["chain", "state_cov", "obs_cov"],
        )
        for seed in range(10)
    ]
    coverage("switching slopes", fits, {"regimes.0.transition": 0.7, "regimes.1.transition": 5})


def smcw(_: Path) -> None:
    start = {"params": AR | {"transition": 0.2, "state_cov": 1, "obs_cov": 3}, "free": ["transition"]}
    series = [simulated("linear", AR, 200, seed) for seed in range(5)]
    for method in ("sa_smcw", "asa_smcw"):
        for gradient in ("differences", "spsa"):
            fits = [fit("linear", each, method=method, gradient=gradient, **start) for each in series]
            print(method, gradient, "short by", [round(each.diagnostics["shortfall"], 3) for each in fits])


if __name__ == "__main__":
    sections = {each.__name__: each for each in (nile, bubble, volatility, methods, recovery, slopes, smcw)}
    for name in sys.argv[2:] or sections:
        sections[name](Path(sys.argv[1]))
