"""`bubble` on real and simulated prices: `python -m scripts.accuracy.bubble DATA [SECTION ...]`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from driftline import Filter, Result
from driftline.models import create_model
from driftline.models.macro.bubble.episodes import CRITICAL
from driftline.models.macro.bubble.presets import FITTED, REGIMES_OF

COLUMNS = {"price": "real_price", "dividend": "real_dividend"}
STARTS = 6


def history(data: Path, months: int = 3, until: int = 2017) -> pd.DataFrame:
    table = pd.read_csv(data / "markets/shiller_sp500_monthly.csv", parse_dates=["date"])
    kept = (table.date.dt.month % months == 0) & (table.date.dt.year <= until) & table.real_dividend.notna()
    return table[kept].reset_index(drop=True)


def run(table: pd.DataFrame, **parameters: Any) -> Result:
    return Filter("bubble", threads=1, **parameters).run(table, map=COLUMNS)


def raised(result: Result, kind: str) -> list[str]:
    return [a["time"][:7] for a in result.alerts if (a["type"], a["state"]) == (kind, "raised")]


def is_on(result: Result, kind: str) -> pd.Series:
    flips = {
        pd.Timestamp(a["time"]): float(a["state"] == "raised") for a in result.alerts if a["type"] == kind
    }
    return pd.Series(flips, dtype=float).reindex(pd.to_datetime(result["time"], utc=True)).ffill() > 0


def spells(on: pd.Series) -> str:
    runs = on[on].groupby((on != on.shift()).cumsum())
    return f"{on.mean():.1%}: " + ", ".join(f"{x.index[0]:%Y-%m} to {x.index[-1]:%Y-%m}" for _, x in runs)


def describe(title: str, result: Result) -> None:
    print(title)
    for kind in ("boom", "exploding"):
        print(f"  {kind}", spells(is_on(result, kind)))
    for kind in ("collapse", "crash"):
        print(f"  {kind}", len(raised(result, kind)), *raised(result, kind))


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


def shiller(data: Path) -> None:
    for months in (12, 3, 1):
        table = history(data, months, until=2023)
        describe(f"Every {months} months", result := run(table))
    statistic = pd.Series(result["bsadf"], is_on(result, "boom").index)
    print(f"  the test alone peaks at {statistic.max():.3f};", spells(statistic > CRITICAL))
    price = table.set_index(table.date.dt.strftime("%Y-%m")).real_price
    falls = 1 - price / price.rolling(36, min_periods=1).max()
    print("  off the peak:", {month: f"{falls[month]:.0%}" for month in raised(result, "collapse")})
    for start in (1871, 1920, 1950, 1970, 1980, 1990):
        result = run(table[table.date.between(f"{start}", "2000-09")])
        print(f"  September 2000, from {start}: {result['bubble'][-1]:.2f} ± {result['bubble_sd'][-1]:.2f}")
    describe("Monthly, by Liu-West", run(table, learning="liu_west"))
    describe(
        "Monthly, with no dividends",
        Filter("bubble").run(table[["date", "real_price"]], map={"price": "real_price"}),
    )


def prices(data: Path) -> None:
    table = pd.read_csv(data / "markets/stocks_daily.csv", parse_dates=["date"])
    for name in table.columns[1:]:
        describe(name, Filter("bubble").run({"time": table.date, "price": table[name]}))
    for name in ("brent_spot", "usd_isk"):
        table = pd.read_csv(data / f"changepoints/tcpd_{name}.csv", parse_dates=["time"])
        describe(name, Filter("bubble").run({"time": table.time, "price": table.value}))


def steady(data: Path, series: int = 200, years: int = 30) -> None:
    """Monthly random walks with a drift, which have no bubble."""
    rng, times = np.random.default_rng(1), pd.date_range("1990", periods=12 * years, freq="MS")
    for growth, volatility in ((0.07, 0.03), (0.07, 0.15), (0.1, 0.3), (0.2, 0.2)):
        walks = rng.normal(growth / 12, volatility / 12**0.5, (series, len(times))).cumsum(axis=1)
        results = [Filter("bubble").run({"time": times, "price": np.exp(walk)}) for walk in walks]
        share = np.mean([is_on(each, "boom").mean() for each in results])
        counts = {
            k: sum(len(raised(each, k)) for each in results) / series for k in ("boom", "collapse", "crash")
        }
        print(f"growth {growth:.0%}, volatility {volatility:.0%}: boom on {share:.1%}; alerts", counts)


def likelihoods(data: Path) -> None:
    table = history(data)
    print("| Variant | Thesis's values | Fitted | Fitted, learning | Anchored | Anchored, Liu-West |")
    for variant in REGIMES_OF:
        choices = (
            {"preset": "wang_2018", "learning": False},
            {"anchor": False, "learning": False},
            {"anchor": False},
            {},
            {"learning": "liu_west"},
        )
        scores = [np.nansum(run(table, variant=variant, **each)["loglik"]) for each in choices]
        print(f"| `{variant}` | {' | '.join(f'{each:.1f}' for each in scores)} |")


def evans(data: Path) -> None:
    for variant in list(REGIMES_OF)[1:]:
        print(variant, {name: round(float(x), 2) for name, x in evans_detection(variant).items()})


def evans_detection(variant: str, series: int = 500) -> dict[str, float]:
    model, rng = create_model("bubble", {"variant": variant, "simulator": "evans"}), np.random.default_rng(0)
    drops, caught, false = [], [], 0
    for _ in range(series):
        simulation = model.simulate(100, rng)
        alerts = Filter(model).run(simulation.readings).alerts
        when = {a["time"] for a in alerts if (a["type"], a["state"]) == ("collapse", "raised")}
        bursts = {t for t in np.flatnonzero(simulation.truth["p_collapse"]) if t >= model.warmup() + 3}
        drops += [simulation.truth["bubble"][t - 1] - simulation.truth["bubble"][t] for t in bursts]
        caught += [t in when for t in bursts]
        false += len(when - bursts)
    large = np.array(drops) > 0.3
    figures = {"bursts": len(caught), "caught": np.mean(caught), "large": large.sum()}
    return figures | {"large caught": np.array(caught)[large].mean(), "false per series": false / series}


def refit(data: Path) -> None:
    print({variant: fit(history(data), variant) for variant in FITTED})


if __name__ == "__main__":
    sections = {each.__name__: each for each in (shiller, prices, steady, likelihoods, evans)}
    for name in sys.argv[2:] or sections:
        (sections | {"--fit": refit})[name](Path(sys.argv[1]))
