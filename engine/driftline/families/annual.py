"""Annualised volatility. The steps in a year are counted from the times, so that days give 252 or 365."""

import math

import numpy as np

from driftline.declare import Output, Tick
from driftline.numerics.jit import Record, inline_kernel
from driftline.settings import SECONDS

WEEK, YEAR = 1e6 * SECONDS["w"], 1e6 * SECONDS["y"]
MEMORY = 100  # weeks

OUTPUT = Output(
    "annualised_volatility",
    "`volatility` over a year; null until the times span a week.",
    "fraction per √year",
)
RECORD = np.dtype([("since", "f8"), ("steps", "f8"), ("weeks", "i8"), ("steps_a_year", "f8")])


@inline_kernel
def count(calendar: Record, tick: Tick, steps: float) -> None:
    """Note the steps that a reading adds. Only a whole week holds its share of nights and weekends."""
    if tick.time == tick.step:  # it has no time
        return
    if not calendar.since:
        calendar.since = tick.time
        return
    calendar.steps += steps
    if tick.time - calendar.since >= WEEK:
        calendar.weeks += 1
        rate = calendar.steps * YEAR / (tick.time - calendar.since)
        calendar.steps_a_year += (rate - calendar.steps_a_year) / min(calendar.weeks, MEMORY)
        calendar.since, calendar.steps = tick.time, 0.0


@inline_kernel
def annualised(calendar: Record, volatility: float) -> float:
    return volatility * math.sqrt(calendar.steps_a_year) if calendar.steps_a_year else math.nan
