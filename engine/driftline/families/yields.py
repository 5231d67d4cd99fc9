"""A yield curve as a model's input: a column per maturity, named by its months."""

import math
from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from driftline.declare import Input, Model, Output
from driftline.declare.limits import stuck_setting
from driftline.declare.matrices import LARGEST_DIMENSION, listed
from driftline.guards.checks import extend, is_stuck
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.settings import setting

LARGEST_YIELD = 200.0  # percent
LARGEST_FRACTION = 0.25
NOT_A_YIELD = 1
# `point` is a percentage point in the unit of the last curve.
FEED = layout_of({"point": "f8", "total": "f8", "repeats": "i8"})


def _rising(months: list[int]) -> list[int]:
    if months != sorted(set(months)) or months[0] < 1:
        raise ValueError("should be months above 0, from the shortest to the longest")
    return months


Maturities = Annotated[
    list[int],
    BeforeValidator(listed),
    Field(min_length=1, max_length=LARGEST_DIMENSION),
    AfterValidator(_rising),
]


def by_maturity(pattern: str, maturities: Sequence[int]) -> tuple[str, ...]:
    """Column names: "forecast_{}" gives forecast_m3, forecast_m6 and so on."""
    return tuple(pattern.format(f"m{months}") for months in maturities)


class YieldCurve(Model):
    """What every model of a curve declares alike."""

    area = "Rates"

    maturities: Maturities = setting(
        [1, 2, 3, 4, 6, 9, 12, 15, 18, 21, 24, 30, 36, 48, 60, 72, 84, 96, 108, 120, 180, 240, 300, 360],
        "The maturities that may be read. Columns for any others are ignored.",
        "months",
    )
    horizon: int = setting(1, "How far ahead to forecast.", "steps", ge=1, le=1000)
    stuck_after: int = stuck_setting(4)

    def inputs(self) -> tuple[Input, ...]:
        about = "The yield at each maturity, named by its months. Any may be missing. Fractions work too."
        return (Input("yields", about, "%", by_maturity("{}", self.maturities)),)

    def refusals(self) -> dict[int, str]:
        return {NOT_A_YIELD: f"yields should be in percent, between −{LARGEST_YIELD:g} and {LARGEST_YIELD:g}"}

    def _forecasts(self) -> tuple[Output, Output]:
        means, sds = (by_maturity(each, self.maturities) for each in ("forecast_{}", "forecast_{}_sd"))
        return (
            Output("forecast", "Each yield, `horizon` steps ahead.", "%", means),
            Output("forecast_sd", "Its standard deviation.", "%", sds),
        )

    def _landmarks(self) -> list[int]:
        """The maturities to draw: those nearest to 3 months and 10 years."""
        return sorted({min(self.maturities, key=lambda months: abs(months - mark)) for mark in (3, 120)})


@kernel
def is_senseless(yields: Array) -> bool:
    found = False
    for value in yields:
        found |= abs(value) > LARGEST_YIELD
    return found


@kernel
def watch(c: Record, feed: Record, yields: Array) -> bool:
    """True if the feed is stuck. Small yields with more than two decimals are taken for fractions.

    That only scales first guesses and floors, so mistaking a curve near zero does little harm.
    """
    total, seen, small, fine = 0.0, False, True, False
    for value in yields:
        if not math.isnan(value):
            total, seen = math.pi / 4 * total + value, True  # weighted, so that moves cannot cancel
            small &= abs(value) < LARGEST_FRACTION
            fine |= abs(100 * value - math.floor(100 * value + 0.5)) > 1e-4
    if seen:
        feed.repeats, feed.total = extend(feed.repeats, total == feed.total), total
        feed.point = 0.01 if small and fine else 1.0
    return is_stuck(c, feed.repeats)
