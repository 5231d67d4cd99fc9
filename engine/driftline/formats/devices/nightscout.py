"""A Nightscout entry as an observation for the `glucose` model."""

import re
import reprlib
from typing import Any

from driftline.formats.records import Problem
from driftline.models.health.glucose import DEFAULT_LEVELS, converted
from driftline.models.health.glucose.feed import MMOL_CEILING

READINGS = {"sgv": "glucose", "mbg": "fingerstick"}  # a type's field, and the input that it fills
LOW, HIGH = 39, 401  # a sensor's values for out of range
# Nightscout takes all below LOW for error codes, but some uploaders send true lows there.
# Above this, only the readings before can tell which, so it is left to the model.
LAST_ERROR_CODE = 12
TIMES = ("date", "dateString")  # milliseconds since 1970, and ISO 8601
SIGNS = frozenset({"type", *READINGS})  # an entry has at least one of these fields
# The server's entries.csv and entries.tsv have no header.
HEADINGS = ["dateString", "date", "sgv", "direction", "device"]
ROW = re.compile(r"(\d{4}-\d\d-\d\dT[^|]+)?\|\d{13}(\.\d+)?\|[\d.]*\|[^|\d]*\|.*")
EXTENDED = frozenset({"$numberLong", "$numberInt", "$numberDouble", "$numberDecimal", "$date"})  # MongoDB's


def is_row(cells: list[str]) -> bool:
    return len(cells) == len(HEADINGS) and bool(ROW.fullmatch("|".join(cells)))


def is_entry(message: dict[str, Any]) -> bool:
    typed = message.get("type") in ("sgv", "mbg", "cal") and not message.keys().isdisjoint(TIMES)
    return typed or "sgv" in message or "mbg" in message


def observation(entry: dict[str, Any], unit: str = "mg/dL") -> dict[str, Any] | Problem | None:
    """`time`, and `glucose` or `fingerstick` in `unit`, from mg/dL unless the entry's `units` say mmol/L.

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
    # Some uploaders give the unit that they display beside a number in mg/dL.
    in_mmol = "mmol" in str(entry.get("units")).lower() and 0 < value <= MMOL_CEILING
    time = next((entry[name] for name in TIMES if entry.get(name) not in (None, "")), None)
    read = {"time": _number(time), READINGS[kind]: converted(value, "mmol/L" if in_mmol else "mg/dL", unit)}
    if kind == "mbg":
        return read
    if in_mmol:
        return read | {"glucose": "Low"} if value <= DEFAULT_LEVELS["mmol/L"][0] else read
    if value <= LAST_ERROR_CODE or (value < LOW and value % 1):
        what = "is too small for mg/dL" if value % 1 else "is a sensor error code, not a reading"
        return Problem("bad_value", f"sgv {value:g} {what}")
    if value in (LOW, HIGH):
        return read | {"glucose": "Low" if value == LOW else "High"}
    return read | {"flag": "unsure"} if value < LOW else read


def _number(cell: Any) -> Any:
    """Some uploaders quote their numbers, and an export from the database wraps them."""
    while isinstance(cell, dict) and len(cell) == 1 and cell.keys() <= EXTENDED:
        (cell,) = cell.values()
    try:
        return float(cell) if isinstance(cell, str) else cell
    except ValueError:
        return cell
