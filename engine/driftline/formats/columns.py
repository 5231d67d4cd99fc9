"""Which column of a table holds the key, the time and each input."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from driftline.declare import Model
from driftline.errors import InputError
from driftline.formats.records import Fields

DEFAULT_KEY = "default"  # of a table with a single series
# A first row may be data rather than a header, and a wide table's columns are keys.
SEE_COLUMNS = "`driftline filter` on the file shows its columns"
KEY_NAMES = ("key", "symbol", "ticker", "subject")
TIME_NAMES = ("time", "timestamp", "datetime", "date_time", "date", "observation_date", "datum", "year")
PANDAS_INDEX = "__index_level_0__"
CALENDAR_PARTS = ("year", "quarter", "month", "day", "hour", "minute")


def plain(name: object) -> str:
    """A heading without the case, padding and separators that people vary."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", str(name)).strip().lower())


@dataclass(frozen=True)
class Columns:
    """Positions in the header. In a wide table, `inputs` is by key instead of by input."""

    key: int | None
    time: int | None
    inputs: dict[str, int]
    time_parts: dict[str, int]  # columns that make a time together, such as year and month


def _time_parts(header: Sequence[str], fields: Fields) -> dict[str, int]:
    """Columns that make a time together, or the one that may hold periods such as 2024Q1."""
    taken = {plain(name) for name in (fields.key, *fields.map.values()) if name}
    at = {plain(name): i for i, name in enumerate(header) if plain(name) not in taken}
    if {"date", "time"} <= at.keys() and plain(fields.time or "time") == "time":
        return {name: at[name] for name in ("date", "time")}
    if fields.time or at.keys() & set(TIME_NAMES) - {"year"}:
        return {}
    if "year" in at:
        parts = {name: at[name] for name in CALENDAR_PARTS if name in at}
        return parts if at.keys() & {"quarter", "month"} else {}
    periods = [at[name] for name in ("period", "quarter", "month", "day") if name in at]
    periods += [i for i, name in enumerate(header) if (i, name) == (0, "") or name == PANDAS_INDEX]
    return {"period": periods[0]} if periods else {}


def find_key(header: Sequence[str], fields: Fields, source: str) -> int | None:
    finder = _Finder(header, source)
    return finder.required(fields.key) if fields.key else finder.first(KEY_NAMES)


def find_columns(
    header: Sequence[str], fields: Fields, model: Model | None, source: str, with_parts: bool = False
) -> Columns:
    """Without a model, every other column is kept under its own name. `with_parts` seeks `time_parts`."""
    finder, parts = _Finder(header, source), _time_parts(header, fields) if with_parts else {}
    # A year beside a month or a quarter is only part of the time.
    partial_year = finder.first(["month", "quarter", "day"]) is not None
    time_names = [name for name in TIME_NAMES if not (name == "year" and partial_year)]
    mapped = {name: finder.required(column) for name, column in fields.map.items()}
    time = finder.required(fields.time) if fields.time else finder.first(time_names, mapped.values())
    if fields.wide:
        keys = {
            name.strip(): finder.required(name)
            for i, name in enumerate(header)
            if i != time and i not in parts.values() and name.strip()
        }
        return Columns(None, time, keys, parts)
    key = finder.required(fields.key) if fields.key else finder.first(KEY_NAMES, [time, *mapped.values()])
    wanted = input_names(model) if model else [plain(name) for name in header if name.strip()]
    taken = [key, time, *mapped.values()]
    named = {name: at for name in wanted if (at := finder.first([name], taken)) is not None}
    if model and not (named or mapped):
        raise InputError(
            f"{source} has no column for {' or '.join(wanted)}; {finder.found}. "
            f"Name one with --map {wanted[0]}=COLUMN, or use --wide {wanted[0]} if each column is a key",
            for_logs=f"{source} has no column for {' or '.join(wanted)}; set `map` or `wide`. {SEE_COLUMNS}",
        )
    return Columns(key, time, named | mapped, parts)


def input_names(model: Model) -> list[str]:
    return list(dict.fromkeys(name for each in model.inputs() for name in (*each.columns, each.name)))


class _Finder:
    def __init__(self, header: Sequence[str], source: str) -> None:
        self._header, self._source = header, source
        self._plain = [plain(name) for name in header]
        shown = [name.strip()[:40].encode(errors="replace").decode() for name in header[:30]]
        self.found = f"its columns are {', '.join(map(repr, shown))}" + (", ..." if len(header) > 30 else "")

    def first(self, names: Iterable[str], taken: Iterable[int | None] = ()) -> int | None:
        skipped = set(taken)
        for name in names:
            matches = [i for i, each in enumerate(self._plain) if each == plain(name) and i not in skipped]
            if len(matches) > 1:
                matches = [i for i in matches if self._header[i] == name]
                if len(matches) != 1:
                    raise InputError(
                        f"{self._source} has more than one column named {name!r}; rename one",
                        for_logs=f"{self._source} has two columns of one name. {SEE_COLUMNS}",
                    )
            if matches:
                return matches[0]
        return None

    def required(self, name: str) -> int:
        if (position := self.first([name])) is None:
            raise InputError(
                f"{self._source} has no column {name!r}; {self.found}",
                for_logs=f"{self._source} has no column {name!r}. {SEE_COLUMNS}",
            )
        return position
