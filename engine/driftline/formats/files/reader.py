"""Files of observations, however they were saved.

Every row becomes the message that a producer would have sent, so a file gives the same results
whether it is filtered directly, followed by the daemon or sent through Kafka. A whole file is
surveyed first, to settle how it writes dates and numbers and which way it runs. A pipe or a followed
file is judged by its rows so far.
"""

import contextlib
import unicodedata
from collections.abc import Callable, Iterator
from datetime import UTC, timedelta, timezone
from pathlib import Path
from typing import Any, NamedTuple

from driftline.declare import Model
from driftline.errors import InputError
from driftline.formats.devices.exports import sensor_range
from driftline.formats.files.context import NAME_IT, UNTIMED, AmbiguousError, Command, FileContext, Raw
from driftline.formats.files.date_parser import DateParser
from driftline.formats.files.detect import open_rows
from driftline.formats.files.number_parser import NumberParser
from driftline.formats.files.row_order import RowOrder
from driftline.formats.files.spool import Spool
from driftline.formats.files.text import UNDECODED, TextSource
from driftline.formats.records import MAX_RECORD_BYTES, Fields, Problem, Records
from driftline.formats.times import parse_time
from driftline.models.health.glucose import MG_PER_UNIT, Glucose

UNDECODED_KEY = Problem("bad_key", f"the key is not UTF-8 text; {NAME_IT}")
NESTED_KEY = Problem("bad_key", "the key should be text or a whole number")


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
    context = FileContext(source, fields, model, limit)
    rows, is_document = open_rows(context)
    interpreter = _Interpreter(context)
    if is_document and not source.is_followed:
        spool = Spool[Raw]()  # slow to parse, or in a pipe that cannot give it again
        spool.extend(rows)
        interpreter.survey(iter(spool), lambda: iter(spool))
        rows = source.tracking(spool, len(spool))
    elif source.is_whole:
        interpreter.survey(rows, lambda: open_rows(context)[0])
        rows = open_rows(context)[0]
    for key, time, values, line, original in interpreter.read(rows):
        if type(values) is not dict:
            yield Row(key, values, line, original)
        elif not fields.wide:
            if time is not UNTIMED:
                values["time"] = time
            yield tuple.__new__(Row, (key, values, line, original))  # twice as fast as Row()
        else:
            when = {} if time is UNTIMED else {"time": time}
            for name, value in values.items():
                if value is not None:
                    key = _key(name)
                    message = key if isinstance(key, Problem) else {fields.wide: value} | when
                    yield Row(None if message is key else key, message, line, original)


def stated_parameters(name: str, fields: Fields, kind: type[Model], unit: Any = None) -> dict[str, Any]:
    """What a glucose export says of the model: its unit, unless the user gave one, and its sensor's range."""
    if kind is not Glucose or not Path(name).is_file():
        return {}
    with contextlib.suppress(InputError), TextSource(name) as source:  # reading it will report the error
        context = FileContext(source, fields, kind.parse({}), MAX_RECORD_BYTES, quiet=True)
        rows, _ = open_rows(context)
        if export := context.export:
            unit = unit if unit in list(MG_PER_UNIT) else export.unit
            return {"unit": unit} | sensor_range(export, rows, unit)
    return {}


def names_no_zone(name: str, fields: Fields, model: Model) -> bool:
    """Whether a file's first time is local, as told by its moving with the zone that it is read in."""
    with TextSource(name) as source:
        context = FileContext(source, fields, model, MAX_RECORD_BYTES, quiet=True)
        dates = DateParser(context)
        for _, cell, values, _, _ in open_rows(context)[0]:
            with contextlib.suppress(AmbiguousError, TypeError, ValueError, OverflowError):
                if type(values) is dict:
                    zones = (UTC, timezone(timedelta(hours=1)))
                    return len({parse_time(dates.read(cell), zone, fields.time_unit) for zone in zones}) > 1
    return True  # only local dates, such as 01/02/24, are ambiguous


def _key(cell: Any) -> Any:
    """Trimmed and in Unicode's composed form, since nobody can see the difference."""
    if type(cell) is str:
        if cell.isascii():
            return cell.strip()
        return UNDECODED_KEY if UNDECODED.search(cell) else unicodedata.normalize("NFC", cell.strip())
    if type(cell) is float and cell.is_integer():
        return int(cell)
    return NESTED_KEY if type(cell) in (list, dict) else cell


class _Interpreter:
    """Turns cells as written into keys, times and numbers, and puts the rows in order."""

    def __init__(self, context: FileContext) -> None:
        self._context, self._settled = context, False
        self._dates, self._numbers = DateParser(context), NumberParser(context)
        self._order = RowOrder(context)

    def survey(self, rows: Iterator[Raw], again: Callable[[], Iterator[Raw]]) -> None:
        """Whatever is still ambiguous afterwards stops the reading, before there is any output."""
        dates, numbers, observe = self._dates, self._numbers, self._order.observe
        previous = time = UNTIMED
        for key, cell, values, line, _ in rows:
            if type(values) is not dict:
                continue
            if cell != previous:
                if not self._settled and dates.needs_settling(cell):
                    self._settled, self._order = True, RowOrder(self._context)
                    dates.settle(row[1] for row in again())
                    return self.survey(again(), again)
                try:
                    previous, time = cell, dates.read(cell)
                except AmbiguousError as error:
                    raise self._context.refusal(line, error) from None
            numbers.learn(values.values(), line)
            if time is not UNTIMED:
                observe(_key(key), time)
        if doubt := numbers.doubt():
            raise self._context.refusal(*doubt)

    def read(self, rows: Iterator[Raw]) -> Iterator[Raw]:
        return self._order.arranged(self._converted(rows))

    def _converted(self, rows: Iterator[Raw]) -> Iterator[Raw]:
        date, number = self._dates.read, self._numbers.read
        for key, time, values, line, original in rows:
            if type(key := _key(key)) is Problem:
                values = key
                key = None
            elif isinstance(values, dict) and type(values) is not Command:
                try:
                    time = date(time)
                    for name, cell in values.items():
                        values[name] = number(cell)
                except AmbiguousError as error:
                    values = error.problem
            yield key, time, values, line, original
