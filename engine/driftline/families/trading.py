"""Trading time (Clark 1973): the steps of variance that a return holds, where a market is not always on.

    a thin market    an unchanged price is no trade, and the next move makes up for the wait
    a break          a night or a weekend between bars holds more than one bar, and less than its length

Both are learned from the feed, and leave a liquid one with even times as it is. `c.timed` says that `step` is
set, so that a return already spans its elapsed time.
"""

import math

import numpy as np

from driftline.declare import Output, Tick
from driftline.families import annual, returns
from driftline.guards.checks import is_stuck
from driftline.numerics.elementary import clamp
from driftline.numerics.jit import Record, inline_kernel, kernel

THIN = 1 / 3  # unchanged prices per move: a quarter of the readings. Rounding alone leaves fewer.
BREAK = 4.0  # mean gaps. A long weekend between daily prices is less.
FIRST_GAPS = 5  # are never breaks
MEMORY = 100  # moves, gaps or breaks
PRIOR_MOVES, PRIOR_BREAKS = 10, 2
FURTHEST = 2.0  # in log size, so that one wild break is soon forgotten

SHORTFALL = Output(
    "expected_shortfall", "The mean of the next return, should it be below `forecast_q01`.", "fraction"
)
OUTPUTS = (annual.OUTPUT, SHORTFALL)
RECORD = np.dtype(
    [
        ("seen", "f8"),  # the latest return per √step; NaN if there was none to learn from
        ("calendar", annual.RECORD),
        ("moves", "i8"),
        ("idle", "f8"),  # mean number of unchanged prices before a move
        ("unchanged", "i8"),  # since the last move
        ("owed", "f8"),  # steps among them that were not learned from
        ("size", "f8"),  # mean log size of a move, per √step
        ("time", "f8"),  # of the last reading
        ("gaps", "i8"),
        ("gap", "f8"),  # mean time between readings
        ("breaks", "i8"),
        ("excess", "f8"),  # mean log of a break's size over that which the square root rule gives it
    ]
)


@inline_kernel
def _gain(count: int) -> float:
    return 1 / min(count, MEMORY)


@inline_kernel
def _idle(market: Record) -> float:
    return market.idle if market.idle > THIN else 0.0


@inline_kernel
def _span_of_move(market: Record, span: float) -> float:
    """Half way between this move's own wait and the usual one.

    Variance may accrue with the clock or with the trades. Either way this is at least half of it.
    """
    return float(span + (span * _idle(market) + market.owed) / 2)


@kernel
def _break_length(market: Record, time: float) -> float:
    """Note a reading's time. Gives the mean gaps since the last if that is a break, and otherwise 0."""
    gap = time - market.time if market.time else 0.0
    market.time = time
    if gap <= 0:
        return 0.0
    market.gaps += 1
    length = gap / market.gap if market.gaps > FIRST_GAPS and gap > BREAK * market.gap else 0.0
    market.gap += ((BREAK * market.gap if length else gap) - market.gap) * _gain(market.gaps)
    return length


@kernel
def _note_move(market: Record, size: float, length: float) -> None:
    """`size` is the log size of a move per √step, and `length` that of the break that it crossed, or 0."""
    market.moves += 1
    idle = min(market.unchanged, 3 + 4 * market.idle)  # one halt does not make a market thin
    market.idle += (idle - market.idle) * _gain(market.moves + PRIOR_MOVES)
    market.unchanged = market.owed = 0
    if not length:
        market.size += (size - market.size) * _gain(market.moves)
    elif market.moves > FIRST_GAPS:
        market.breaks += 1
        market.excess += clamp(size - market.size, -FURTHEST, FURTHEST) * _gain(market.breaks + PRIOR_BREAKS)
        market.excess = clamp(market.excess, -FURTHEST, FURTHEST)


@kernel
def next_move(
    c: Record, feed: Record, market: Record, reading: Record, tick: Tick
) -> tuple[float, float, float]:
    """The log return; the same as a model should see it, which is NaN for no trade; and the steps it spans.

    A break of n mean gaps spans √n steps times a learned factor, and from 1 to n.
    """
    length = 0.0 if c.timed or tick.time == tick.step else _break_length(market, tick.time)
    dt = clamp(math.sqrt(length) * math.exp(2 * market.excess), 1.0, length) if length else tick.dt
    annual.count(market.calendar, tick, dt)
    value, elapsed = returns.next_return(feed, reading, dt)
    span, idle = _span_of_move(market, elapsed), value == 0 and _idle(market) > 0
    market.seen = math.nan if idle or is_stuck(c, feed.zeros) else value / math.sqrt(span)
    if abs(value) > 0:
        _note_move(market, math.log(abs(value)) - math.log(span) / 2, length)
    elif value == 0:
        market.unchanged += 1
        market.owed += elapsed if math.isnan(market.seen) else 0.0
    return value, math.nan if idle else value, 1.0 if math.isnan(value) else span


@inline_kernel
def publish(market: Record, out: Record) -> None:
    """From the forecasts of one step to those of the next reading. The tail is that of its move."""
    span = _span_of_move(market, 1.0)
    out.forecast_volatility *= math.sqrt(span / (1 + _idle(market)))
    out.forecast_q01 *= math.sqrt(span)
    out.expected_shortfall *= math.sqrt(span)
    out.annualised_volatility = annual.annualised(market.calendar, out.volatility)
