"""Files of observations: delimited text with a header, or JSON Lines.

Every row becomes the message that a producer would have sent, so a file gives the same results
whether it is filtered directly, followed by the daemon or sent through Kafka.
"""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from driftline.declare import Model
from driftline.errors import InputError
from driftline.formats.columns import DEFAULT_KEY, KEY_NAMES, Columns, find_columns
from driftline.formats.decode import parse_message
from driftline.formats.records import CONTROL_FIELD, MAX_RECORD_BYTES, Fields, Problem, Records
from driftline.formats.text import TextSource

DELIMITERS = ",;\t|"
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
LINES_IN_A_CELL = 20  # beyond this, an open quote is taken for a mistake
DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")
YEAR = re.compile(r"(1[6-9]|20)\d\d(\.0+)?")
COMPACT_DATE = re.compile(r"(1[6-9]|20)\d\d(0[1-9]|1[012])[0-3]\d")
SERIAL_DATE = re.compile(r"[1-6]\d{4}([.,]\d+)?")

Line = tuple[int, str]


class Row(NamedTuple):
    key: Any
    message: dict[str, Any] | Problem
    line: int
    original: bytes


def as_records(rows: list[Row]) -> Records:
    keys, messages, lines, originals = zip(*rows, strict=True)
    return Records(keys, messages, lines, originals)


def read_rows(
    source: TextSource, fields: Fields, model: Model | None, limit: int = MAX_RECORD_BYTES
) -> Iterator[Row]:
    """The rows of a file, whose first line tells which kind it is."""
    lines = enumerate(source.lines(), 1)
    first = next((line for line in lines if line[1].strip(DELIMITERS + " \r\n")), None)
    if first is None:
        return
    if first[1].startswith(("PK\x03\x04", "PAR1")) or "\0" in first[1] or first[1].strip()[:2] in ("[", "[{"):
        raise InputError(f"{source.name} is neither delimited text nor JSON Lines; save it as CSV")
    if first[1].lstrip().startswith("{"):
        yield from _json_rows(itertools.chain([first], lines), fields, model, limit)
    else:
        yield from _Delimited(first[1], lines, fields, model, source.name, limit).rows()


def _original(text: str) -> bytes:
    return text.rstrip("\r\n").encode(errors="surrogateescape")


def _json_rows(lines: Iterator[Line], fields: Fields, model: Model | None, limit: int) -> Iterator[Row]:
    # Lines may differ in their fields. Once any has had a key or a time, the rest need one too.
    layouts: dict[tuple[str, ...], Columns | Problem] = {}
    keyed, timed = bool(fields.key), bool(fields.time)
    for number, text in lines:
        if not text.strip():
            continue
        original = _original(text)
        message = parse_message(original, "json", limit)
        if isinstance(message, Problem):
            yield Row(None, message, number, original)
            continue
        if CONTROL_FIELD in message:
            names = [name for name in (fields.key, *KEY_NAMES) if name in message]
            yield Row(
                message[names[0]] if names else None if keyed else DEFAULT_KEY, message, number, original
            )
            continue
        if (header := tuple(message)) not in layouts:
            if len(layouts) > 1000:
                layouts.clear()
            layouts[header] = _json_layout(header, fields, model)
        if isinstance(columns := layouts[header], Problem):
            yield Row(None, columns, number, original)
            continue
        cells = list(message.values())
        keyed, timed = keyed or columns.key is not None, timed or columns.time is not None
        time = {"time": None if columns.time is None else cells[columns.time]} if timed else {}
        key = cells[columns.key] if columns.key is not None else None if keyed else DEFAULT_KEY
        values = {name: cells[at] for name, at in columns.inputs.items()}
        yield from _spread(key, time, values, fields, number, original)


def _json_layout(header: tuple[str, ...], fields: Fields, model: Model | None) -> Columns | Problem:
    present = {name: column for name, column in fields.map.items() if column in header} or fields.map
    try:
        return find_columns(header, fields.model_copy(update={"map": present}), model, "this line")
    except InputError as error:
        return Problem("no_input", str(error))


def _spread(
    key: Any, time: dict[str, Any], values: dict[str, Any], fields: Fields, line: int, original: bytes
) -> list[Row]:
    if not fields.wide:
        return [Row(key, values | time, line, original)]
    filled = ((name, value) for name, value in values.items() if value is not None)
    return [Row(name, {fields.wide: value} | time, line, original) for name, value in filled]


class _Delimited:
    def __init__(
        self, header: str, lines: Iterator[Line], fields: Fields, model: Model | None, name: str, limit: int
    ) -> None:
        if hint := re.fullmatch(r"sep=(.)\s*", header):  # written by and for spreadsheets
            header = next(lines, (0, ""))[1]
        unquoted = re.sub(r'"[^"]*"', "", header)
        self._delimiter = hint[1] if hint else max(DELIMITERS, key=unquoted.count)
        self._lines, self._unread = lines, deque[Line]()
        self._fields, self._limit = fields, limit
        names = self._split(header) or []
        self._width = len(names)
        self._columns = find_columns(names, fields, model, name)
        self._calendar: re.Pattern[str] | None = None
        self._name = name
        self._dates_expected = self._columns.time is not None and "date" in names[self._columns.time].lower()
        self._first_time = fields.time_unit == "auto"

    def rows(self) -> Iterator[Row]:
        columns = self._columns
        needed = 1 + max(
            at for at in (0, columns.key, columns.time, *columns.inputs.values()) if at is not None
        )
        while line := self._next_line():
            number, (text, cells) = line[0], self._complete(line[1])
            original = _original(text)
            if len(original) > self._limit and not self._fields.wide:
                problem = Problem(
                    "too_large", f"the row has {len(original)} bytes, and the limit is {self._limit}"
                )
            elif cells is None:
                problem = Problem("undecodable", "a quote is not closed")
            elif not "".join(cells).strip():
                continue
            elif len(cells) < needed or "".join(cells[self._width :]).strip():
                problem = Problem(
                    "undecodable", f"the row has {len(cells)} cells, and the header {self._width}"
                )
            else:
                key = DEFAULT_KEY if columns.key is None else cells[columns.key].strip()
                time = {} if columns.time is None else {"time": self._time(cells[columns.time].strip())}
                values = {name: self._number(cells[at]) for name, at in columns.inputs.items()}
                yield from _spread(key, time, values, self._fields, number, original)
                continue
            yield Row(None, problem, number, original)

    def _next_line(self) -> Line | None:
        return self._unread.popleft() if self._unread else next(self._lines, None)

    def _split(self, text: str) -> list[str] | None:
        """The cells of one row, or None if the text ends inside a quote."""
        reader = csv.reader([text, ""], delimiter=self._delimiter, skipinitialspace=self._delimiter != "\t")
        try:
            cells = next(reader)
        except csv.Error:
            return None
        return cells if reader.line_num == 1 else None

    def _complete(self, text: str) -> tuple[str, list[str] | None]:
        """Join the lines of a quoted cell, without letting a stray quote swallow good rows."""
        if (cells := self._split(text)) is not None:
            return text, cells
        ahead: list[Line] = []
        while cells is None and len(ahead) < LINES_IN_A_CELL and (line := self._next_line()):
            ahead.append(line)
            if line[1].count('"') % 2 == 0 and len(self._split(line[1]) or ()) == self._width > 1:
                break
            joined = text + "".join(more for _, more in ahead)
            if (cells := self._split(joined)) and len(cells) == self._width:
                return joined, cells
        self._unread.extendleft(reversed(ahead))
        return text, None

    def _number(self, cell: str) -> float | str | None:
        """A number where the cell is one. Other text is left for the decoder to refuse."""
        try:
            if "_" not in cell and (number := float(cell)) == number:
                return number
        except ValueError:
            pass
        cell = cell.strip()
        if self._delimiter == ";" and DECIMAL_COMMA.fullmatch(cell):
            return float(cell.replace(",", "."))
        return None if cell.lower() in MISSING else cell

    def _time(self, cell: str) -> Any:
        """Digits are an epoch number, unless the first row's look like a year or like 20240131."""
        if self._first_time and cell:
            self._first_time = False
            if self._dates_expected and SERIAL_DATE.fullmatch(cell):
                raise InputError(
                    f"{self._name}: the date {cell} looks like a spreadsheet's day number; save dates as "
                    "2024-01-31, or set the time unit to s if these are seconds"
                )
            self._calendar = next((form for form in (YEAR, COMPACT_DATE) if form.fullmatch(cell)), None)
        if self._calendar:
            return re.sub(r"\.0+$", "", cell) or None
        return int(cell) if re.fullmatch(r"-?[0-9]{1,25}", cell) else self._number(cell)
