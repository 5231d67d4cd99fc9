"""A yield curve as a model's input: a column per maturity, named by its months."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from driftline.declare.matrices import LARGEST_DIMENSION, listed
from driftline.declare.model import Input
from driftline.numerics.jit import Array, kernel
from driftline.settings import setting

LARGEST_YIELD = 200.0  # percent
NOT_A_YIELD = 1
REFUSALS = {NOT_A_YIELD: f"yields should be in percent, between −{LARGEST_YIELD:g} and {LARGEST_YIELD:g}"}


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
MATURITIES = setting(
    [1, 2, 3, 4, 6, 12, 24, 36, 60, 84, 120, 240, 360], "The maturities that may be read.", "months"
)


def by_maturity(pattern: str, maturities: Sequence[int]) -> tuple[str, ...]:
    """Column names: "forecast_{}" gives forecast_m3, forecast_m6 and so on."""
    return tuple(pattern.format(f"m{months}") for months in maturities)


def curve_input(maturities: Sequence[int]) -> Input:
    about = "The yield at each maturity, named by its months. Any may be missing."
    return Input("yields", about, "%", by_maturity("{}", maturities))


def landmarks(maturities: Sequence[int]) -> list[int]:
    """The maturities to draw: those nearest to 3 months and 10 years."""
    return sorted({min(maturities, key=lambda months: abs(months - mark)) for mark in (3, 120)})


@kernel
def is_senseless(yields: Array) -> bool:
    found = False
    for value in yields:
        found |= abs(value) > LARGEST_YIELD
    return found
