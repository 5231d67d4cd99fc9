"""The next window's variance, by Patton's (2011) QLIKE loss on the second half of each series."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter
from scripts.accuracy.catalogue import Row

NAME = "realized_volatility"


def qlike(variances: np.ndarray, forecasts: np.ndarray) -> float:
    ratios = (variances[1:] / forecasts[:-1])[len(variances) // 2 :]
    return float(np.mean(ratios - np.log(ratios) - 1))


def row(data: str, table: dict[str, np.ndarray], decay: float = 0, output: str = "forecast_variance") -> Row:
    ours = Filter(NAME).run(table)
    closed = ours["realized_variance"] > 0
    variances = ours["realized_variance"][closed]
    naive = pd.Series(variances).ewm(alpha=1 - decay).mean().to_numpy()
    baseline = f"EWMA, {decay}" if decay else "the last value"
    score = qlike(variances, ours[output][closed])
    return Row(data, "QLIKE", score, baseline, qlike(variances, naive))


def rows(folder: Path) -> Iterator[Row]:
    index = pd.read_csv(folder / "markets/sp500_daily.csv")
    span, move = np.log(index.high / index.low), np.log(index.close / index.open)
    daily = {"realized_variance": (span**2 / 2 - (2 * np.log(2) - 1) * move**2).to_numpy()}  # Garman-Klass
    yield row("S&P 500 daily range, 2009-18, HAR", daily)
    yield row("S&P 500 daily range, 2009-18, HAR", daily, decay=0.8)
    yield row("S&P 500 daily range, 2009-18, AR(1)", daily, output="ar_forecast_variance")
    trades = {"price": pd.read_csv(folder / "markets/trades_us.csv").price.to_numpy()}
    yield row("US trades, the last 17 windows of 200, HAR", trades)
