"""What models of returns share: their inputs, prices to returns, and a first guess at the scale."""

import math

import numpy as np

from driftline.declare.chart import Panel
from driftline.declare.model import RESIDUAL, SURPRISE, Input, Output, with_sd
from driftline.declare.rule import Rule
from driftline.learning.moments import insert_sorted
from driftline.numerics.jit import Array, Record, kernel

SEED_RETURNS = 5  # nonzero returns that set the scale before the particles start
SCALE_RETURNS = 250  # and that go on refining it
WILD = 100.0  # times the usual square
USUAL_MEMORY = 500
LEVEL = 0.01  # of `forecast_q01`

HIGH_VOLATILITY = Rule(
    output="volatility_ratio",
    above=2,
    clear=1.4,
    min_duration=2,
    message="High volatility",
    include=("volatility", "forecast_q01"),
)

INPUTS = (
    Input("price", "A price. Give this or `log_return`.", positive=True, scored_as="log_return"),
    Input("log_return", "The change in log price; used in preference to `price`.", "fraction"),
)
VOLATILITY = with_sd("volatility", "The standard deviation of the return, now.", "fraction per √step")
OUTPUTS = (
    Output("log_return", "The return that was scored.", "fraction"),
    *VOLATILITY,
    Output("volatility_ratio", "`volatility` over its geometric mean in the last 500 steps or so."),
    Output("forecast_volatility", "The standard deviation of the next return.", "fraction"),
    Output("forecast_q01", "The 1% quantile of the next return.", "fraction"),
    SURPRISE,
    RESIDUAL,
    Output("ess", "Effective sample size.", "particles"),
)
PANELS = (
    Panel("Price", readings=["price"], log=True),
    Panel("Return", derived=["log_return"], forecasts={"forecast_q01": 1}),
    Panel("Volatility", estimates=["volatility"]),
)

FEED = np.dtype(
    [
        ("price", "f8"),  # the last one; 0 before the first
        ("since_price", "f8"),  # steps
        ("carried", "f8"),  # returns that took no time
        ("last", "f8"),  # return
        ("zeros", "i8"),  # returns in a row that were 0 or repeated the last, as a stuck feed's are
        ("wild", "i8"),  # returns far beyond every particle, in a row
        ("count", "i8"),
        ("mean_square", "f8"),
        ("first", "f8", (SEED_RETURNS,)),  # squares, in rising order
        ("running", "i8"),  # steps since the particles started
        ("usual", "f8"),  # moving average of log volatility
    ]
)


@kernel
def next_return(feed: Record, reading: Record, dt: float) -> tuple[float, float]:
    """The log return and the steps that it spans; NaN if this reading gives none.

    A reading with the same time as the last one waits: the next return covers both moves.
    """
    feed.since_price += dt
    value, span = reading.log_return, dt
    if not math.isnan(reading.price) and (feed.price == 0 or feed.since_price > 0):
        if feed.price > 0 and math.isnan(value):
            value, span = math.log(reading.price) - math.log(feed.price), feed.since_price
        feed.price, feed.since_price = reading.price, 0.0
    elif not math.isnan(value):
        feed.price = 0.0  # a later price would count this return twice
    if math.isnan(value):
        return math.nan, 1.0
    if span <= 0:
        feed.carried += value
        return math.nan, 1.0
    value, feed.carried = value + feed.carried, 0.0
    feed.zeros = feed.zeros + 1 if value == 0 or value == feed.last else 0
    feed.last = value
    return value, span


@kernel
def note_scale(feed: Record, value: float, span: float) -> None:
    if abs(value) > 0 and feed.count < SCALE_RETURNS:
        square = min(max(value * value / span, 1e-24), 1e12)
        if feed.count >= SEED_RETURNS:
            square = min(square, WILD * feed.mean_square)
        elif not 1e-7 < square / max(feed.mean_square, 1e-24) < 1e7:
            feed.count, feed.mean_square = 0, 0.0  # this one or an earlier one is wild
        if feed.count < SEED_RETURNS:
            insert_sorted(feed.first, feed.count, square)
        feed.count += 1
        feed.mean_square += (square - feed.mean_square) / feed.count
        if feed.count == SEED_RETURNS and feed.first[0] > 0:  # a key stored with no `first` has zeros there
            feed.mean_square = _tame_mean(feed.first)


@kernel
def _tame_mean(squares: Array) -> float:
    """The mean of rising squares, without any far above their median. One wild price makes up to two."""
    total, count = 0.0, 0
    for square in squares:
        if square <= WILD * squares[len(squares) // 2]:
            total += square
            count += 1
    return total / count


@kernel
def seeding(feed: Record, scale_known: bool, value: float, span: float, out: Record) -> bool:
    """True until the particles can start. They need a scale, and a return to weigh."""
    if feed.running or (not math.isnan(value) and (feed.count >= SEED_RETURNS or scale_known)):
        return False
    note_scale(feed, value, span)
    if feed.count:
        out.volatility = math.sqrt(feed.mean_square)
    return True


@kernel
def ratio_to_usual(feed: Record, volatility: float) -> float:
    feed.running += 1
    feed.usual += (math.log(volatility) - feed.usual) / min(feed.running, USUAL_MEMORY)
    return volatility / math.exp(feed.usual)
