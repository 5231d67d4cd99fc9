"""Telling which kind of file this is, and getting its rows with their cells still as written."""

import itertools
import re
from collections.abc import Iterator

from driftline.errors import InputError
from driftline.formats.devices.exports import Export, export_rows
from driftline.formats.files import binary_tables
from driftline.formats.files.context import Cells, FileContext, Line, Raw, how_to_set
from driftline.formats.files.delimited import Splitter, delimiter_of
from driftline.formats.files.header import Header, find_header
from driftline.formats.files.json_files import document_messages, line_messages, message_rows
from driftline.formats.files.row_picker import RowPicker
from driftline.formats.files.text import LONGEST_LINE
from driftline.formats.records import Problem

XLSX, PARQUET, OLD_EXCEL = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"
BEFORE_CONTENT = re.compile(r"\s*($|```|//)")
DOCUMENT = re.compile(r"\s*(\[\s*([{\[\]\d]|$)|\{\s*$)")
WRAPPED_ROWS = re.compile(r"\s*\{.*?\[\s*(\{|$)")


def open_rows(context: FileContext) -> tuple[Iterator[Raw], bool]:
    """The rows, and whether they are a finished document rather than lines that may still be coming."""
    source = context.source
    if (start := source.first_bytes()) == XLSX:
        return _workbook_rows(context), True
    if start == PARQUET:
        return _table_rows(binary_tables.parquet_rows(source.seekable(), source.name), context), True
    lines = context.lines()
    if (first := next((line for line in lines if not BEFORE_CONTENT.match(line[2])), None)) is None:
        return iter(()), False
    if start == OLD_EXCEL or "\0" in first[2]:
        raise InputError(f"{source.name} is not text, xlsx or Parquet; save it as CSV")
    is_document = bool(DOCUMENT.match(first[2]))
    ahead = [first]
    if source.is_whole and WRAPPED_ROWS.match(first[2]):
        ahead += itertools.islice((line for line in lines if line[2].strip()), 1)
        is_document = len(ahead) == 1 or len(first[2]) >= LONGEST_LINE or not first[1].rstrip().endswith(b"}")
    lines = itertools.chain(ahead, lines)
    if is_document:
        return message_rows(document_messages(lines, source.name), context), True
    if first[2].lstrip().startswith("{"):
        return message_rows(line_messages(lines, context.limit), context), False
    rows = _delimited_rows(lines, context)
    return rows, context.is_export


def _delimited_rows(lines: Iterator[Line], context: FileContext) -> Iterator[Raw]:
    seen: list[tuple[Line, Splitter]] = []

    def candidates() -> Iterator[list[str]]:
        stated = None
        for line in lines:
            if hint := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', line[2]):  # written by and for spreadsheets
                stated = hint[1]
                continue
            seen.append((line, Splitter(stated or delimiter_of(line[2]))))
            yield seen[-1][1].split(line[2]) or []

    if (header := find_header(candidates(), context)) is None:
        return iter(())
    splitter, below = (
        seen[header.position + header.is_implied][1],
        [line for line, _ in seen[header.position + 1 :]],
    )
    context.has_semicolons = splitter.delimiter == ";"
    return _below(header, splitter.rows(itertools.chain(below, lines), len(header.names)), context)


def _workbook_rows(context: FileContext) -> Iterator[Raw]:
    name, wanted = context.source.name, context.fields.sheet
    sheets = binary_tables.sheets(context.source.seekable(), name)
    if wanted and wanted not in sheets:
        raise InputError(f"{name} has no sheet {wanted!r}; its sheets are {', '.join(map(repr, sheets))}")
    errors = []
    for title in [wanted] if wanted else sheets:
        try:
            rows = _table_rows(sheets[title], context)
        except InputError as error:
            errors.append(error)
            continue
        if first := next(rows, None):
            if len(sheets) > 1 and not wanted:
                context.note(
                    first[3], f"reading the sheet {title!r}; for another, {how_to_set('sheet', 'NAME')}"
                )
            return itertools.chain([first], rows)
    if errors:
        raise errors[0]
    return iter(())


def _table_rows(rows: Iterator[Cells], context: FileContext) -> Iterator[Raw]:
    rows, ahead = itertools.tee(rows)
    header = find_header((["" if cell is None else str(cell) for cell in row[2]] for row in ahead), context)
    return _below(header, itertools.islice(rows, header.position + 1, None), context) if header else iter(())


def _below(header: Header, rows: Iterator[Cells], context: FileContext) -> Iterator[Raw]:
    if isinstance(header.layout, Export):
        context.is_export, context.export = True, header.layout
        return export_rows(rows, header.layout, context)
    if header.layout:
        return RowPicker(header.names, header.layout, context).rows(rows)
    context.is_export, names = True, [name.strip() for name in header.names]
    entries = (
        (line, original, cells if isinstance(cells, Problem) else dict(zip(names, cells, strict=False)))
        for line, original, cells in rows
        if original.strip(b",;\t ")
    )
    return message_rows(entries, context)
