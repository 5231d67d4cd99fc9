"""Which column of a table holds the key, the time and each input."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from driftline.declare import Model
from driftline.errors import InputError
from driftline.formats.records import Fields

DEFAULT_KEY = "default"  # of a table with a single series
# A first row may be data rather than a header, and a wide table's columns are keys.
SEE_COLUMNS = "`driftline filter` on the file shows its columns"
KEY_NAMES = ("key", "symbol", "ticker", "subject")
TIME_NAMES = ("time", "timestamp", "datetime", "date_time", "date", "year")


def plain(name: object) -> str:
    """A heading without the case, padding and separators that people vary."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


@dataclass(frozen=True)
class Columns:
    """Positions in the header. In a wide table, `inputs` is by key instead of by input."""

    key: int | None
    time: int | None
    inputs: dict[str, int]


def find_columns(header: Sequence[str], fields: Fields, model: Model | None, source: str) -> Columns:
    """Without a model, every other column is kept under its own name."""
    finder = _Finder(header, source)
    # A year beside a month or a quarter is only part of the time.
    partial_year = finder.first(["month", "quarter", "day"]) is not None
    time_names = [name for name in TIME_NAMES if not (name == "year" and partial_year)]
    mapped = {name: finder.required(column) for name, column in fields.map.items()}
    time = finder.required(fields.time) if fields.time else finder.first(time_names, mapped.values())
    if fields.wide:
        keys = {
            name.strip(): finder.required(name) for i, name in enumerate(header) if i != time and name.strip()
        }
        return Columns(None, time, keys)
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
    return Columns(key, time, named | mapped)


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
