"""Finding a table's header below any title rows."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from driftline.errors import InputError
from driftline.formats.columns import Columns, find_columns, plain
from driftline.formats.devices import nightscout
from driftline.formats.devices.exports import Export, recognise
from driftline.formats.files.context import NAME_IT, FileContext
from driftline.formats.files.text import UNDECODED

MOST_TITLE_ROWS = 100
NUMERIC = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Header:
    position: int  # among the rows offered; if it `is_implied`, that before the first
    names: list[str]
    layout: Columns | Export | None  # None for Nightscout entries
    merit: tuple[bool, int] = (True, 0)  # whether it names a time, and how many other columns it gives
    is_implied: bool = False


def find_header(rows: Iterator[list[str]], context: FileContext) -> Header | None:
    """The row that names the most of what is wanted; None if all are blank.

    Of a live source, it takes no row beyond the first with data.
    """
    any_names_do = context.model is None or bool(context.fields.wide)
    seen: list[list[str]] = []
    best, below, errors = None, 0, list[tuple[int, InputError]]()
    filled = ((at, names) for at, names in enumerate(rows) if "".join(names).strip())
    for position, names in itertools.islice(filled, MOST_TITLE_ROWS):
        numbers = sum(bool(NUMERIC.fullmatch(name.strip())) for name in names)
        is_data = bool(numbers and seen) and len(names) == len(seen[-1])
        seen.append(names)
        if context.takes_exports and len(seen) == 1 and nightscout.is_row(names):
            return Header(position - 1, nightscout.HEADINGS, None, is_implied=True)
        if context.takes_exports and ((export := recognise(names, context)) or "sgv" in map(plain, names)):
            context.title = [cell for row in seen for cell in row]
            return Header(position, names, export)
        try:
            header = _candidate(position, names, context)
        except InputError as error:
            errors.append((sum(bool(name.strip()) for name in names) - numbers, error))
        else:
            if best is None or (header.merit > best.merit and (header.merit[0] or not numbers)):
                best, below = header, 0
                continue
        sure = best is not None and (best.merit[0] or not any_names_do)
        below += is_data or (sure and best is not None and len(names) >= len(best.names))
        if below >= (1 if not context.source.is_whole else 5 if sure else MOST_TITLE_ROWS):
            break
    failed = max(errors, key=lambda each: each[0], default=None)
    # A title such as "Price" must not pass for the header of a wider table that lacks that column.
    if failed and (best is None or (len(best.names) == 1 < failed[0] and len(seen[-1]) >= failed[0])):
        if any(UNDECODED.search(name) for row in seen for name in row):
            hint = f". It is not UTF-8: {NAME_IT}"
            raise InputError(f"{failed[1]}{hint}", for_logs=failed[1].for_logs + hint)
        raise failed[1]
    return best


def _candidate(position: int, names: list[str], context: FileContext) -> Header:
    columns = find_columns(names, context.fields, context.model, context.source.name, with_parts=True)
    timed = columns.time is not None or "year" in columns.time_parts
    return Header(position, names, columns, (timed, len(columns.inputs) + (columns.key is not None)))
