"""Times are microseconds since 1970 inside, and RFC 3339 in UTC outside."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from numbers import Real
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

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
PERIOD = re.compile(r"(\d{4})(?:-(\d\d)|[- ]?[Qq]([1-4]))?")


def zone_named(name: str) -> tzinfo:
    try:
        return UTC if name == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError('should be a time zone such as "Europe/Paris"') from None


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
        unit = next((name for name, bound in AUTO_UNIT_BOUNDS.items() if abs(number) < bound), "ns")
    return round(number * (NANOSECONDS[unit] // 1000)) if unit != "ns" else int(number) // 1000


def format_times(times: Array) -> list[str]:
    """RFC 3339, with a fraction only where there is one."""
    distinct, position = np.unique(times, return_inverse=True)
    stamps = distinct.astype("M8[us]")
    texts = np.datetime_as_string(stamps, unit="s", timezone="UTC").astype(object)
    if (fractional := distinct % 1_000_000 != 0).any():
        texts[fractional] = np.datetime_as_string(stamps[fractional], unit="us", timezone="UTC")
    return list(texts[position].tolist())


def format_time(time: int) -> str:
    return (EPOCH + time * MICROSECOND).isoformat().replace("+00:00", "Z")
