"""CSV and Parquet output, through Arrow."""

from collections.abc import Sequence
from typing import Any, BinaryIO

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from driftline.errors import InputError
from driftline.formats.writers.messages import Layout, Writer

# What a spreadsheet would run. An apostrophe in front makes it text.
FORMULA = r"^([\t\r\n]|\s*[-=+@－＝＋＠])"
GROUP_ROWS = 2**16


def _table(messages: Sequence[Any], layout: Layout) -> pa.Table:
    """Times stay text here, since one may be a step number."""
    rows, columns = msgspec.to_builtins(messages), {}
    for name in layout.names or (rows[0] if rows else ()):
        cells = [row.get(name) for row in rows]
        if name in layout.times:
            cells = [None if cell is None else str(cell) for cell in cells]
        kind = pa.string() if name in (*layout.text, *layout.times) else pa.float64()
        columns[name] = pa.array(cells, kind)
    return pa.table(columns)


class CsvWriter(Writer):
    _started = False

    def write(self, messages: Sequence[Any]) -> None:
        if messages:
            self._append(_table(messages, self._layout))

    def close(self) -> None:
        if not self._started:
            self._append(_table([], self._layout))

    def _append(self, table: pa.Table) -> None:
        for name in set(self._layout.text) & set(table.column_names):
            defused = pc.replace_substring_regex(table[name], FORMULA, r"'\1")
            table = table.set_column(table.column_names.index(name), name, defused)
        options, text = pyarrow.csv.WriteOptions(include_header=not self._started), pa.BufferOutputStream()
        pyarrow.csv.write_csv(table, text, options)
        self._started = True
        self._file.write(text.getvalue())
        self._file.flush()


class ParquetWriter(Writer):
    """Holds one row group. The first settles whether times are timestamps, step numbers or a mix as text."""

    def __init__(self, file: BinaryIO, layout: Layout) -> None:
        super().__init__(file, layout)
        self._held: list[pa.Table] = []
        self._rows = 0
        self._writer: Any = None

    def write(self, messages: Sequence[Any]) -> None:
        if messages:
            self._held.append(_table(messages, self._layout))
            self._rows += len(messages)
        # Each piece has its own overhead, and a slow pipe gives many small ones.
        if len(self._held) > 100:
            self._held = [pa.concat_tables(self._held).combine_chunks()]
        if self._rows >= GROUP_ROWS:
            self._write_group()

    def close(self) -> None:
        try:
            if self._held or not self._writer:
                self._write_group()
        finally:
            if self._writer:
                self._writer.close()

    def _write_group(self) -> None:
        table = pa.concat_tables(self._held or [_table([], self._layout)])
        self._held, self._rows = [], 0
        self._writer = self._writer or pyarrow.parquet.ParquetWriter(self._file, self._schema(table))
        try:
            table = table.cast(self._writer.schema)
        except pa.ArrowInvalid:
            raise InputError(
                "only some rows have a time, which Parquet cannot hold; write .jsonl or .csv"
            ) from None
        self._writer.write_table(table)

    def _schema(self, table: pa.Table) -> pa.Schema:
        counted = set(pc.utf8_is_digit(table["time"]).unique().to_pylist()) if len(table) else set()
        time = pa.string() if len(counted) > 1 else pa.int64() if any(counted) else pa.timestamp("us", "UTC")
        return pa.schema(
            each.with_type(time) if each.name in self._layout.times else each for each in table.schema
        )
