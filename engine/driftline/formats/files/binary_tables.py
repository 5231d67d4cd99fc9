"""Cells from xlsx workbooks and Parquet files."""

import contextlib
import warnings
from collections.abc import Iterator
from datetime import date, time
from decimal import Decimal
from typing import IO, Any

from driftline.errors import InputError
from driftline.formats.files.context import Cells

BATCH_ROWS = 4096


def sheets(file: IO[bytes], name: str) -> dict[str, Iterator[Cells]]:
    """Each sheet's rows, visible sheets first. A formula gives its saved result."""
    import openpyxl

    with _reading(name, "an xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    in_order = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    return {sheet.title: _sheet_rows(sheet, name) for sheet in in_order}


def _sheet_rows(sheet: Any, name: str) -> Iterator[Cells]:
    sheet.reset_dimensions()  # some programs state a size that is too small
    width = 0
    with _reading(name, "an xlsx workbook"):
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            width = max(width, len(values))
            yield _row(number, [*values, *[None] * (width - len(values))])


def parquet_rows(file: IO[bytes], name: str) -> Iterator[Cells]:
    """The column names, then the rows, numbered from 1."""
    import pyarrow as pa
    import pyarrow.parquet

    with _reading(name, "Parquet"):
        table, number = pyarrow.parquet.ParquetFile(file, buffer_size=2**16, pre_buffer=False), 0
        yield _row(0, table.schema_arrow.names)
        for batch in table.iter_batches(BATCH_ROWS, use_threads=False):
            columns = (
                each.cast(pa.timestamp("us", each.type.tz), safe=False)
                if pa.types.is_timestamp(each.type)
                else each
                for each in batch.columns
            )
            for values in zip(*(column.to_pylist() for column in columns), strict=True):
                yield _row(number := number + 1, values)


def _row(number: int, values: Any) -> Cells:
    cells = list(map(_cell, values))
    text = ",".join("" if cell is None else str(cell) for cell in cells)
    return number, text.encode(errors="replace"), cells


def _cell(value: Any) -> Any:
    if isinstance(value, date | time):
        return value.isoformat()
    return float(value) if isinstance(value, Decimal) else None if value != value else value


@contextlib.contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged file can make these libraries raise nearly anything
        message = f"cannot read {name} as {kind}"
        raise InputError(f"{message} ({error}); save it as CSV", for_logs=message) from None
