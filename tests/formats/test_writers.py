import csv
import io
from datetime import UTC, datetime

import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from driftline.errors import InputError
from driftline.formats.writers import arrow
from driftline.formats.writers.messages import Layout, writer_for

LAYOUT = Layout(["key", "time", "x", "since"], times=["time", "since"])
NOON = "2024-03-01T12:00:00Z"


def written(format, *batches):
    writer = writer_for(file := io.BytesIO(), format, LAYOUT)
    for batch in batches:
        writer.write(batch)
    writer.close()
    if format == "parquet":
        return pyarrow.parquet.read_table(io.BytesIO(file.getvalue())).to_pylist()
    return list(csv.DictReader(io.StringIO(file.getvalue().decode(), newline="")))


@given(st.lists(st.tuples(st.text(min_size=1), st.none() | st.floats(allow_nan=False)), max_size=6))
def test_any_text_and_number_survive(cells):
    rows = [{"key": f"k{key}", "time": i, "x": x, "since": None} for i, (key, x) in enumerate(cells)]
    assert written("parquet", rows[:2], [], rows[2:]) == rows
    again = [
        (row["key"], float(row["x"]) if row["x"] else None) for row in written("csv", rows[:2], rows[2:])
    ]
    assert again == [(row["key"], row["x"]) for row in rows]


@pytest.mark.parametrize("key", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", "  =1", "＝1", "=a\n=b"])
def test_a_formula_stays_text_in_csv_and_a_negative_number_a_number(key):
    row = {"key": key, "time": NOON, "x": -1.5}
    assert written("csv", [row]) == [{"key": f"'{key}", "time": NOON, "x": "-1.5", "since": ""}]
    assert written("parquet", [row])[0]["key"] == key


def test_parquet_streams_and_types_a_column_that_starts_unknown(monkeypatch):
    monkeypatch.setattr(arrow, "GROUP_ROWS", 1)
    rows = written("parquet", [{"key": "a", "time": NOON}], [{"key": "a", "time": NOON, "since": NOON}])
    assert [row["since"] for row in rows] == [None, datetime(2024, 3, 1, 12, tzinfo=UTC)]
    writer_for(file := io.BytesIO(), "parquet", LAYOUT).write([{"key": "streamed", "time": 0}])
    assert b"streamed" in file.getvalue()


def test_parquet_never_reads_a_step_as_a_time(monkeypatch):
    timed, counted = [{"key": "a", "time": NOON}], [{"key": "b", "time": 2024}]
    assert [row["time"] for row in written("parquet", timed, counted)] == [NOON, "2024"]
    monkeypatch.setattr(arrow, "GROUP_ROWS", 1)
    for batches in ((timed, counted), (counted, timed)):
        with pytest.raises(InputError, match="only some rows have a time"):
            written("parquet", *batches)
