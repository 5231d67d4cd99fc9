"""Times are microseconds since 1970 inside, and RFC 3339 in UTC outside."""

import itertools
import operator
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, tzinfo
from numbers import Real
from typing import Any, Literal

import numpy as np

from driftline.numerics.jit import Array

TimeUnit = Literal["auto", "s", "ms", "us", "ns", "year", "spreadsheet"]

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
EARLIEST = (datetime.min.replace(tzinfo=UTC) - EPOCH) // MICROSECOND
LATEST = (datetime.max.replace(tzinfo=UTC) - EPOCH) // MICROSECOND
NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# Seconds reach 1e11 in the year 5138, and milliseconds passed it in 1973.
AUTO_UNIT_BOUNDS = {"s": 1e11, "ms": 1e14, "us": 1e17}
FRACTION_STARTS, FRACTION_ENDS = (
    np.array([form % i for i in range(1000)]).view(np.uint32).reshape(-1, 4) for form in (".%03d", "%03dZ")
)
PERIOD = re.compile(r"(\d{4})(?:-(\d\d)|[- ]?[Qq]([1-4]))?")


def parse_time(value: object, zone: tzinfo = UTC, unit: TimeUnit = "auto") -> int:
    """Microseconds since 1970 from text, a number or a datetime. Raises ValueError."""
    if isinstance(value, str):
        value = _parse_text(value.strip())
    if isinstance(value, datetime):
        time = ((value if value.tzinfo else value.replace(tzinfo=zone)) - EPOCH) // MICROSECOND
    elif isinstance(value, date):
        time = parse_time(datetime(value.year, value.month, value.day), zone)
    elif isinstance(value, np.datetime64):
        time = int(value.astype("M8[us]").astype(np.int64))
    elif isinstance(value, Real) and not isinstance(value, bool) and abs(value) < 1e30:  # type: ignore[operator]
        time = _parse_number(value.item() if isinstance(value, np.generic) else value, zone, unit)  # type: ignore[arg-type]
    else:
        raise ValueError("is not a time")
    if not EARLIEST <= time <= LATEST:
        raise ValueError("is outside the years 1 to 9999")
    return time


def _parse_text(text: str) -> datetime:
    try:
        if len(text) < 8 and (period := PERIOD.fullmatch(text)):
            year, month, quarter = period.groups()
            return datetime(int(year), int(month or 3 * int(quarter or 1) - 2), 1)
        if text.isdigit() and len(text) != 8:
            raise ValueError  # fromisoformat would read some epoch numbers as dates
        return datetime.fromisoformat(text.upper())
    except ValueError:
        raise ValueError("is not an ISO 8601 time such as 2024-03-01T12:00:00Z") from None


def _parse_number(number: float, zone: tzinfo, unit: str) -> int:
    if unit == "year":
        if not 1 <= number < 9999:
            raise ValueError("is not a year")
        start, end = (parse_time(datetime(int(number) + i, 1, 1), zone) for i in (0, 1))
        return start + round((end - start) * (number % 1))
    if unit == "spreadsheet":  # days, saved with too few digits to give fractions of a second
        return parse_time(datetime(1899, 12, 30) + timedelta(seconds=round(number * 86_400)), zone)
    if unit == "auto":
        unit = _unit_of(abs(number))
    return round(number * (NANOSECONDS[unit] // 1000)) if unit != "ns" else int(number) // 1000


def _unit_of(size: float) -> str:
    return next((name for name, bound in AUTO_UNIT_BOUNDS.items() if size < bound), "ns")


def parse_alike(cells: Sequence[Any], unit: TimeUnit) -> Array | None:
    """`parse_time` of a column that is all integers in one unit, or all text with a zone; else None."""
    kinds = set(map(type, cells))
    try:
        if kinds == {int}:
            times = _from_integers(np.array(cells, np.int64), unit)
        elif kinds == {str}:
            spans = map(operator.sub, map(datetime.fromisoformat, cells), itertools.repeat(EPOCH))
            times = np.fromiter(
                map(operator.floordiv, spans, itertools.repeat(MICROSECOND)), np.int64, len(cells)
            )
        else:
            return None
    except (ValueError, TypeError, OverflowError):
        return None
    return times if times is not None and times.min() >= EARLIEST and times.max() <= LATEST else None


def _from_integers(numbers: Array, unit: str) -> Array | None:
    sizes = np.abs(numbers.astype(float))
    if unit == "auto" and _unit_of(sizes.min() * 0.999) == _unit_of(sizes.max() * 1.001):
        unit = _unit_of(sizes.max())
    if unit == "ns":
        return numbers // 1000
    fits = unit in NANOSECONDS and sizes.max() * NANOSECONDS[unit] < 1e21
    return numbers * (NANOSECONDS[unit] // 1000) if fits else None


def format_times(times: Array) -> list[str]:
    """RFC 3339, with a fraction only where there is one. Each distinct second is written once."""
    seconds, fraction = np.divmod(times, 1_000_000)
    distinct, position = np.unique(seconds, return_inverse=True)
    texts = np.datetime_as_string(distinct.astype("M8[s]"), timezone="UTC")
    if not fraction.any():
        return list(texts.astype(object)[position].tolist())
    texts, partial = texts.astype("U27")[position], np.flatnonzero(fraction)
    letters = texts.view(np.uint32).reshape(-1, 27)
    letters[partial, 19:23] = FRACTION_STARTS[fraction[partial] // 1000]
    letters[partial, 23:] = FRACTION_ENDS[fraction[partial] % 1000]
    return list(texts.tolist())


def format_time(time: int) -> str:
    return (EPOCH + time * MICROSECOND).isoformat().replace("+00:00", "Z")
