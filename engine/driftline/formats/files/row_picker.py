"""Taking the key, the time and the inputs out of a table's rows."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from driftline.formats.columns import DEFAULT_KEY, Columns, plain
from driftline.formats.files.context import UNTIMED, Cells, FileContext, Raw
from driftline.formats.files.date_parser import date_with_clock
from driftline.formats.records import Problem

WITH_A_YEAR = re.compile(r"(?=.*(?<!\d)[12]\d{3}(?!\d)).*[-/ QqM]|\d+/\d+/\d+")


class RowPicker:
    def __init__(self, header: Sequence[str], columns: Columns, context: FileContext) -> None:
        self._columns, self._parts, self._context = columns, columns.time_parts, context
        self._inputs, self._width = list(columns.inputs.items()), len(header)
        self._has_periods: bool | None = None  # the first row decides
        self.has_key = columns.key is not None
        if columns.time is not None:
            context.time_heading = plain(header[columns.time])

    def rows(self, rows: Iterator[Cells]) -> Iterator[Raw]:
        columns, width = self._columns, self._width
        needed = 1 + max(
            at or 0 for at in (columns.key, columns.time, *columns.inputs.values(), *self._parts.values())
        )
        limit = float("inf") if self._context.fields.wide else self._context.limit
        for line, original, cells in rows:
            if len(original) > limit:
                problem = Problem("too_large", f"the row has {len(original)} bytes, and the limit is {limit}")
            elif isinstance(cells, Problem):
                problem = cells
            elif _blank(cells):
                continue
            elif len(cells) < needed or (len(cells) > width and not _blank(cells[width:])):
                problem = Problem("undecodable", f"the row has {len(cells)} cells, and the header {width}")
            else:
                key, time, values = self.pick(cells)
                yield key, time, values, line, original
                continue
            yield None, None, problem, line, original

    def pick(self, cells: list[Any]) -> tuple[Any, Any, dict[str, Any]]:
        key, time, values = self._columns.key, self._columns.time, {}
        for name, at in self._inputs:
            values[name] = cells[at]
        when = self._assembled(cells) if self._parts else UNTIMED if time is None else cells[time]
        return DEFAULT_KEY if key is None else cells[key], when, values

    def _assembled(self, cells: list[Any]) -> Any:
        if "date" in self._parts:
            return date_with_clock(cells[self._parts["date"]], cells[self._parts["time"]])
        parts = {name: str(cells[at]).strip().removesuffix(".0") for name, at in self._parts.items()}
        period = parts.get("period") or parts.get("month") or parts.get("quarter") or ""
        if self._has_periods is None:
            self._has_periods = bool(WITH_A_YEAR.match(period))
        if self._has_periods:
            return period
        if "year" not in parts:
            return UNTIMED
        if "month" not in parts:
            return f"{parts['year']}Q{period.lstrip('Qq')}"
        clock = f" {parts['hour']}:{parts.get('minute', '').zfill(2)}" if "hour" in parts else ""
        return f"{parts['year']}/{period}/{parts.get('day', 1)}{clock}"


def _blank(cells: list[Any]) -> bool:
    for cell in cells:  # noqa: SIM110 - a generator would triple the cost of this, on every row
        if cell is not None and (type(cell) is not str or cell.strip()):
            return False
    return True
