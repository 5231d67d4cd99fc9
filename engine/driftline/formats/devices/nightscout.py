"""A Nightscout entry as an observation for the `glucose` model."""

import reprlib
from typing import Any

from driftline.formats.records import Problem
from driftline.models.health.glucose import MG_PER_UNIT

READINGS = {"sgv": "glucose", "mbg": "fingerstick"}  # a type's field, and the input that it fills
LOW, HIGH = 39, 401  # a sensor's values for out of range
# Nightscout takes all below LOW for error codes, but some uploaders send true lows there.
LAST_ERROR_CODE = 12
TIMES = ("date", "dateString")  # milliseconds since 1970, and ISO 8601
SIGNS = frozenset({"type", *READINGS})  # an entry has at least one of these fields


def is_entry(message: dict[str, Any]) -> bool:
    typed = message.get("type") in ("sgv", "mbg", "cal") and not message.keys().isdisjoint(TIMES)
    return typed or "sgv" in message or "mbg" in message


def observation(entry: dict[str, Any], unit: str = "mg/dL") -> dict[str, Any] | Problem | None:
    """`time`, and `glucose` or `fingerstick` in `unit`; entries themselves are always in mg/dL.

    None for a `cal` entry, which holds a receiver's slope and intercept and no reading.
    """
    kind = entry.get("type") or next((name for name in READINGS if entry.get(name) is not None), None)
    if kind == "cal":
        return None
    if not isinstance(kind, str) or kind not in READINGS:
        return Problem("no_input", f"an entry's type should be sgv, mbg or cal, not {reprlib.repr(kind)}")
    value = _number(entry.get(kind))
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e6:
        return Problem("bad_value", f"{kind} should be a number of mg/dL, not {reprlib.repr(value)}")
    reading: float | str = value / MG_PER_UNIT[unit]
    if kind == "sgv":
        if value <= LAST_ERROR_CODE or (value < LOW and value % 1):
            what = "is too small for mg/dL" if value % 1 else "is a sensor error code, not a reading"
            return Problem("bad_value", f"sgv {value:g} {what}")
        reading = "Low" if value <= LOW else "High" if value == HIGH else reading
    time = next((entry[name] for name in TIMES if entry.get(name) not in (None, "")), None)
    return {"time": _number(time), READINGS[kind]: reading}


def _number(cell: Any) -> Any:
    """Some uploaders quote their numbers."""
    try:
        return float(cell) if isinstance(cell, str) else cell
    except ValueError:
        return cell
