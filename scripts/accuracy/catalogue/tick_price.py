"""The next trade's price, on the second of two days of one stock's trades."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter, fit
from scripts.accuracy.catalogue import Row

NAME = "tick_price"
WIDEST = 100  # cents


def rows(folder: Path) -> Iterator[Row]:
    trades = pd.read_csv(folder / "markets/trades_us.csv")
    prices, days = trades.price.to_numpy(), trades.time.str[:10].to_numpy()
    opening = int((days == days[0]).sum())
    changes = np.diff(prices) * 100
    ticks = np.rint(changes).astype(int).clip(-WIDEST, WIDEST) + WIDEST
    counts = np.bincount(ticks[: opening - 1], minlength=2 * WIDEST + 1) + 0.1
    usual = float(np.log(counts / counts.sum())[ticks[opening:]].mean())
    fitted = fit(NAME, {"price": prices[:opening]}).params
    for label, parameters in (("defaults", {}), ("fitted on day 1", fitted)):
        ours, data = Filter(NAME, **parameters).run({"price": prices}), f"US trades, day 2, {label}"
        errors = 100 * (prices[1:] - ours["value"][:-1])
        score, naive = (float(np.sqrt(np.mean(each[opening:] ** 2))) for each in (errors, changes))
        yield Row(data, "RMSE of the next price, cents", score, "the last trade", naive)
        score = float((ours["loglik"] + np.log(ours["tick_size"]))[opening + 1 :].mean())
        yield Row(data, "log probability of its tick", score, "day 1's histogram of changes", usual, True)
