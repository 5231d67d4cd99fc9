"""Change points and next-month beta on real data: `python -m scripts.accuracy.trend_real DATA`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import ruptures

from driftline import Filter

MARGIN = 5
THESIS = {"jumps": False, "outlier_rate": 0, "correlation": 0, "change_rate": 0.01, "method": "top_k"}


def hits(truth: set[int], found: set[int]) -> int:
    """True changes with a found one of their own within the margin."""
    left = set(found)
    for point in sorted(truth):
        near = [other for other in sorted(left) if abs(other - point) <= MARGIN]
        left -= {min(near, key=lambda other: abs(other - point))} if near else set()
    return len(found) - len(left)


def f1(annotators: list[set[int]], found: list[int]) -> float:
    """As van den Burg and Williams (2020) define it; the start counts as a change for everyone."""
    truths, guesses = [marks | {0} for marks in annotators], {0, *found}
    precision = hits(set().union(*truths), guesses) / len(guesses)
    recall = np.mean([hits(truth, guesses) / len(truth) for truth in truths])
    return float(2 * precision * recall / (precision + recall))


def announced(values: np.ndarray, **settings: object) -> list[int]:
    alerts = Filter("trend", **settings).run(values).alerts
    return [int(alert["change_time"]) for alert in alerts if alert["state"] == "raised"]


def pelt(values: np.ndarray) -> list[int]:
    """Mean shifts in the standardised series, with the whole series in hand and a penalty of 3·ln n."""
    standard = (values - values.mean()) / values.std()
    return ruptures.Pelt("l2", jump=1).fit_predict(standard, pen=3 * np.log(len(values)))[:-1]


def labelled_series(data: Path) -> dict[str, tuple[np.ndarray, list[set[int]]]]:
    series = {}
    for name, labels in pd.read_csv(data / "changepoints/tcpd_labels.csv").groupby("series"):
        file, column = (
            ("macro/nile.csv", "volume") if name == "nile" else (f"changepoints/tcpd_{name}.csv", "value")
        )
        marks = [set(own.dropna().astype(int)) for _, own in labels.groupby("annotator")["index"]]
        series[name] = pd.read_csv(data / file)[column].to_numpy(float), marks
    return series


def beta_errors(data: Path, **settings: object) -> pd.Series:
    """RMSE of the beta at a month's end against the next month's least-squares beta."""
    prices = pd.read_csv(data / "markets/stocks_daily.csv", index_col="date", parse_dates=True)
    returns = prices.pct_change().dropna()
    market, months, errors = returns.pop("SP500"), returns.index.to_period("M"), []
    for _, stock in returns.items():
        run = Filter("trend", order=1, **settings).run(
            {"value": stock.to_numpy(), "regressor": market.to_numpy()}
        )
        betas = pd.DataFrame({"trend": run["trend"]}, returns.index)
        for days in (21, 60, 120, 250):
            betas[f"rolling {days}"] = stock.rolling(days).cov(market) / market.rolling(days).var()
        centred = market - market.groupby(months).transform("mean")
        realised = (stock * centred).groupby(months).sum() / (centred**2).groupby(months).sum()
        errors.append(betas.groupby(months).last().shift().sub(realised, axis=0).dropna())
    return (pd.concat(errors) ** 2).mean() ** 0.5


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    detectors = {
        "Defaults": announced,
        "Wang's top-K": lambda values: announced(values, order=1, **THESIS),
        "No change": lambda values: [],
        "PELT": pelt,
    }
    scores = pd.DataFrame(
        {
            name: {label: f1(marks, detect(values)) for label, detect in detectors.items()}
            for name, (values, marks) in labelled_series(folder).items()
        }
    )
    print(scores.assign(mean=scores.mean(axis=1)).T.round(3))
    print(
        pd.DataFrame({"Defaults": beta_errors(folder), "Wang's top-K": beta_errors(folder, **THESIS)}).round(
            4
        )
    )
