"""Trading against the better of holding throughout and staying flat. Trades pay the default cost."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from driftline import Filter, fit
from driftline.models.decisions.mean_reversion import MeanReversion
from driftline.numerics.jit import Array
from scripts.accuracy.catalogue import Row

DAYS_A_YEAR = 252


def yearly_returns(prices: Array, fitted: bool) -> tuple[float, float, float]:
    """In log percent: of the rule, and of holding. Then the share of days on which the rule holds."""
    parameters = {}
    if fitted:
        earlier, prices = np.array_split(prices, 2)
        parameters = fit("mean_reversion", earlier).params
    result, years = Filter("mean_reversion", **parameters).run(prices), (len(prices) - 1) / DAYS_A_YEAR
    held = np.log(prices[-1] / (prices[0] * (1 + MeanReversion().cost)))
    return 100 * np.log1p(result["profit"][-1]) / years, 100 * held / years, result["position"].mean()


def row(data: str, series: Sequence[Array], fitted: bool = False) -> Row:
    traded, held, share = np.mean([yearly_returns(np.asarray(each), fitted) for each in series], axis=0)
    measure = f"Log return after costs, % a year; holds on {share:.1%} of days"
    baseline = "Buy and hold" if held > 0 else f"Stay flat (holding: {held:.2f})"
    return Row(data, measure, traded, baseline, max(held, 0.0), higher_is_better=True)


def rows(folder: Path) -> Iterator[Row]:
    stocks = pd.read_csv(folder / "markets/stocks_daily.csv").drop(columns=["date", "SP500"])
    ratios = [stocks[a] / stocks[b] for a, b in itertools.combinations(stocks, 2)]
    early = np.exp(pd.read_csv(folder / "markets/gbpusd_1981_1985.csv").ret.cumsum() / 100)
    pounds = [early, 1 / pd.read_csv(folder / "markets/gbpusd_1997_1999.csv").gbp_per_usd]
    yield row("45 ratios of ten US stocks, 1990-2022", ratios)
    yield row("The same, second halves; fitted on the first", ratios, fitted=True)
    yield row("The pound in dollars, 1981-85 and 1997-99", pounds)
    yield row("The same, second halves; fitted on the first", pounds, fitted=True)
