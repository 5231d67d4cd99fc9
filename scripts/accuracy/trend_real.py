"""Changes, forecast bands and next-month beta on real data: `python -m scripts.accuracy.trend_real DATA`."""

import itertools
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import ruptures

from driftline import Filter

MARGIN = 5
SET_ASIDE = ["brent_spot", "businv", "ozone", "quality_control_4"]  # while `min_size` was designed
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


def cover(annotators: list[set[int]], found: list[int], n: int) -> float:
    """For each reading, how well some found segment overlaps its marked one; averaged over annotators."""

    def segments(dates: Iterable[int]) -> list[set[int]]:
        return [set(range(*ends)) for ends in itertools.pairwise(sorted({0, n, *dates}))]

    ours, marked = segments(found), [each for marks in annotators for each in segments(marks)]
    overlaps = (len(each) * max(len(each & own) / len(each | own) for own in ours) for each in marked)
    return sum(overlaps) / n / len(annotators)


def scores(annotators: list[set[int]], found: dict[int, float], n: int) -> dict[str, float]:
    """`found` gives each date's delay. Only those that somebody marked count towards the median delay."""
    marked = set().union(*annotators)
    delays = pd.Series([delay for date, delay in found.items() if hits(marked, {date})], dtype=float)
    both = {"F1": f1(annotators, list(found)), "cover": cover(annotators, list(found), n)}
    return both | {"alerts": len(found), "delay": delays.median()}


def announced(values: np.ndarray, **settings: object) -> dict[int, float]:
    """The date of each live `change` alert, and how many readings later it was raised."""
    alerts = Filter("trend", **settings).run(values).alerts
    raised = [alert for alert in alerts if alert["state"] == "raised"]
    return {int(alert["change_time"]): alert["time"] - alert["change_time"] for alert in raised}


def pelt(values: np.ndarray) -> dict[int, float]:
    """Mean shifts in the standardised series, with the whole series in hand and a penalty of 3·ln n."""
    standard = (values - values.mean()) / values.std()
    ends = ruptures.Pelt("l2", jump=1).fit_predict(standard, pen=3 * np.log(len(values)))
    return dict.fromkeys(ends[:-1], np.nan)


def band_coverage(values: np.ndarray, horizon: int) -> float:
    """The share of readings inside the 90% band that was forecast for them."""
    run = Filter("trend", horizon=horizon).run(values)
    margin = np.minimum(
        values[horizon:] - run["forecast_lo"][:-horizon], run["forecast_hi"][:-horizon] - values[horizon:]
    )
    return float(np.nanmean(np.heaviside(margin, 1)))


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
        "min_size = 0": lambda values: announced(values, min_size=0),
        "Wang's top-K": lambda values: announced(values, order=1, **THESIS),
        "No change": lambda values: {},
        "PELT": pelt,
    }
    series = labelled_series(folder)
    for label, detect in detectors.items():
        table = pd.DataFrame(
            {name: scores(marks, detect(y), len(y)) for name, (y, marks) in series.items()}
        ).T
        means = {"In view": table.drop(SET_ASIDE).mean(), "Set aside": table.loc[SET_ASIDE].mean()}
        print(label, pd.concat([table, pd.DataFrame(means | {"All": table.mean()}).T]).round(3), sep="\n")
    bands = {name: {h: band_coverage(y, h) for h in (1, 10, 30)} for name, (y, _) in series.items()}
    print("Inside the 90% band, by horizon", pd.DataFrame(bands).T.describe().round(2), sep="\n")
    print(
        pd.DataFrame({"Defaults": beta_errors(folder), "Wang's top-K": beta_errors(folder, **THESIS)}).round(
            4
        )
    )
