"""Terms of 252 days against buy-and-hold, and the breaches that were foreseen against those that came."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter
from driftline.numerics.jit import Array
from scripts.accuracy.catalogue import Row

TERM = 252
MULTIPLIERS = (5, 10)


def term_returns(prices: Array) -> Array:
    """In percent, (2, terms): insured with the defaults, and held."""
    ends = prices[::TERM]
    return 100 * np.array([Filter("cppi").run(prices)["term_return"][TERM::TERM], ends[1:] / ends[:-1] - 1])


def breaches(prices: Array, multiplier: float) -> Array:
    """(3, terms after the first): whether the floor broke, and its risk with and without jumps."""
    terms = {"multiplier": multiplier, "max_exposure": 1000}
    full, normal = (Filter("cppi", **terms, **law).run(prices) for law in ({}, {"jump_rate": 0}))
    starts = np.arange(TERM, len(prices) - TERM, TERM)
    return np.array([full["breached"][starts + TERM], full["gap_risk"][starts], normal["gap_risk"][starts]])


def rows(folder: Path) -> Iterator[Row]:
    index = pd.read_csv(folder / "markets/sp500_daily.csv").close.to_numpy()
    stocks = pd.read_csv(folder / "markets/stocks_daily.csv").drop(columns=["date", "SP500"]).to_numpy().T
    series, data = [index, *stocks], "S&P 500, 1999-2018, and ten US stocks, 1990-2022"
    insured, held = np.hstack([term_returns(each) for each in series])
    yield Row(data, "Worst year, %", insured.min(), "Buy and hold", held.min(), higher_is_better=True)
    yield Row(data, "Mean year, %", insured.mean(), "Buy and hold", held.mean(), higher_is_better=True)
    for multiplier in MULTIPLIERS:
        came, foreseen, normal = np.hstack([breaches(each, multiplier) for each in series])
        yield Row(
            f"The same, multiplier {multiplier}",
            f"Brier score of `gap_risk`: {foreseen.sum():.1f} breaches foreseen, {came.sum():.0f} came "
            f"in {len(came)} years",
            np.mean((foreseen - came) ** 2),
            f"No jumps: {normal.sum():.1f} foreseen",
            np.mean((normal - came) ** 2),
        )
