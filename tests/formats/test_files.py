"""Files as people save them."""

import gzip
import io
import json
import os
from datetime import date, datetime, timedelta

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftline import InputError
from driftline.formats.files import spool
from driftline.formats.files.reader import read_rows
from driftline.formats.files.text import TextSource
from driftline.formats.records import Fields
from driftline.models import create_model
from support.files import decoded

ROWS = [("Nestlé", "2024-02-01T00:00:00", 1234.0), ("Nestlé", "2024-02-13T13:30:00", -2.5)]
CLEAN = "key,time,value\n" + "".join(f"{key},{time},{value}\n" for key, time, value in ROWS)
OBJECTS = [dict(zip(("key", "time", "value"), row, strict=True)) for row in ROWS]
TYPED = [(key, datetime.fromisoformat(time), value) for key, time, value in ROWS]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet():
    keys, times, values = zip(*TYPED, strict=True)
    file = io.BytesIO()
    pyarrow.parquet.write_table(
        pa.table({"key": keys, "time": pa.array(times, "timestamp[ns]"), "value": values}), file
    )
    return file.getvalue()


FORMS = {
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed": CLEAN.replace("é", "e\u0301 ", 1),
    "titles": "Value\nExported,2024-03-01\nRows,2\n\n" + CLEAN,
    "german": "Key;Datum;Value\nNestlé;01.02.2024;1.234\nNestlé;13. Feb. 2024 13:30;−2,5\n",
    "american": 'key,date,value\nNestlé,2/1/24 12:00 AM,"$1,234"\nNestlé,2/13/24 1:30 pm,(2.5)\n',
    "two columns": "key|date|time|value\nNestlé|13/02/2024|13:30|-2,5\nNestlé|01/02/2024|0:00|1 234\n",
    "epoch": "key,time,value\nNestlé,1706745600,1234\nNestlé,1707831000000,-2.5\n",
    "array": json.dumps(OBJECTS[::-1], indent=1),
    "wrapped": gzip.compress(json.dumps({"n": 2, "tags": ["a"], "data": OBJECTS, "end": {"a": 1}}).encode()),
    "objects": "\n".join(json.dumps(each, indent=1) for each in OBJECTS),
    "xlsx": workbook(notes=[["Read me"]], data=[["Prices"], [], ["Key", "Date", "Value"], *TYPED]),
    "parquet": parquet(),
    "parquet.gz": gzip.compress(parquet()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(tmp_path, form):
    assert decoded(tmp_path, FORMS[form]) == (ROWS, [])


@pytest.mark.parametrize(
    ("heading", "cell", "time"),
    [
        ("date", '"Thursday, February 1st, 2024"', "2024-02-01T00:00"),
        ("date", "1-févr.-24", "2024-02-01T00:00"),
        ("date", "2024/2/1 9:05", "2024-02-01T09:05"),
        ("date", "2024-02-01 12:15:00 AM +01:00", "2024-01-31T23:15"),
        ("date", "2024-02-01 10:00:00 UTC", "2024-02-01T10:00"),
        ("date", "Feb 2024", "2024-02-01T00:00"),
        ("date", "02/2024", "2024-02-01T00:00"),
        ("date", "2024M02", "2024-02-01T00:00"),
        ("date", "202402", "2024-02-01T00:00"),
        ("time", "20240201093000", "2024-02-01T09:30"),
        ("year", "622", "0622-01-01T00:00"),
        ("quarter", "Q2 1951", "1951-04-01T00:00"),
        ("year,quarter", "1959.0,3.0", "1959-07-01T00:00"),
        ("year,month,day", "2024,Feb,3", "2024-02-03T00:00"),
        ("", "2024-02-01", "2024-02-01T00:00"),
        ("date,time", "2024-02-01,0930", "2024-02-01T09:30"),
        ("month", "3", None),
    ],
)
def test_date_spellings(tmp_path, heading, cell, time):
    assert decoded(tmp_path, f"{heading},value\n{cell},1") == ([("default", time and f"{time}:00", 1)], [])


@pytest.mark.parametrize(
    "cell", ["Jan-24", "31/02/2024", "1 Jui 2024", "2024-02-01 10:00 EST", "12:30", "Total"]
)
def test_a_time_that_is_not_understood_is_a_bad_row(tmp_path, cell):
    good, bad = decoded(tmp_path, f"Title\n\ntime,value\n{cell},1\n2024-03-01,2")
    assert (len(good), [line for line, _ in bad]) == (1, [4])


@pytest.mark.parametrize(
    ("content", "words", "setting", "row"),
    [
        (
            "date,value\n01/02/2024,1",
            "line 2: '01/02/2024'.*--date-order",
            {"date_order": "dmy"},
            ("2024-02-01", 1),
        ),
        (
            "date,value\n1/2/24,1\n13/2/24,1\n2/14/24,1",
            "--date-order",
            {"date_order": "mdy"},
            ("2024-01-02", 1),
        ),
        ("year;value\n2024;1.234", "line 2: '1.234'.*--decimal", {"decimal": "comma"}, ("2024-01-01", 1234)),
        ('year,value\n2024,"1,234"', "`decimal`", {"decimal": "comma"}, ("2024-01-01", 1.234)),
        ("time,value\n45293,1", "--time-unit", {"time_unit": "spreadsheet"}, ("2024-01-02", 1)),
        ("year,value\n2024.5,1", "--time-unit year", {"time_unit": "year"}, ("2024-07-02", 1)),
        (
            "year,Цена\n2024,1".encode("cp1251"),
            "--encoding",
            {"encoding": "cp1251", "map": {"value": "цена"}},
            ("2024-01-01", 1),
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, content, words, setting, row):
    with pytest.raises(InputError, match=words):
        decoded(tmp_path, content)
    assert decoded(tmp_path, content, **setting)[0][0][1:] == (f"{row[0]}T00:00:00", row[1])


def test_a_guessed_code_page_or_sheet_is_announced(tmp_path, caplog):
    decoded(tmp_path, FORMS["cp1252"])
    book = workbook(a=[["value"], [1]], b=[["value"], [2]])
    assert [decoded(tmp_path, book, sheet=sheet)[0][0][2] for sheet in (None, "b")] == [1, 2]
    assert ["--encoding" in caplog.messages[0], "--sheet" in caplog.messages[1], len(caplog.messages)] == [
        1,
        1,
        2,
    ]
    with pytest.raises(InputError, match="its sheets are 'Sheet', 'a', 'b'"):
        decoded(tmp_path, book, sheet="c")


def test_a_live_file_is_judged_by_its_rows_so_far(tmp_path):
    good, bad = decoded(tmp_path, "date,value\n12/02/2024,1\n13/02/2024,2\n01/03/2024,3\n", live=True)
    assert [time[:10] for _, time, _ in good] == ["2024-02-13", "2024-03-01"]
    assert bad[0][0] == 2 and "--date-order" in bad[0][1]


@pytest.mark.parametrize(
    ("text", "fields"),
    [("Title\nkey,value\na,1\n", {}), ("a,b\n1,\n", {"wide": "value"}), ('{"key":"a","value":1}\n', {})],
)
def test_a_pipe_gives_a_row_without_waiting_for_the_next(text, fields):
    ours, theirs = os.pipe()
    os.write(theirs, text.encode())
    with TextSource(f"/dev/fd/{ours}") as source:
        assert next(read_rows(source, Fields(**fields), create_model("level", {})))[:2] == ("a", {"value": 1})
    os.close(ours)
    os.close(theirs)


def test_bad_items_of_an_array_have_their_lines(tmp_path):
    good, bad = decoded(
        tmp_path, '[\n{"value": 1},\n{\n"value": "x"\n},\n7,\n{"value": 2, "a": [{"b": NaN}]}]'
    )
    assert ([row[2] for row in good], [line for line, _ in bad]) == ([1, 2], [3, 6])
    with pytest.raises(InputError, match="line 2: not valid JSON"):
        decoded(tmp_path, '[{"value": 1},\n{"value" 2}]')


def test_json_lines_take_paths_and_nan_as_messages_do(tmp_path):
    content = '{"at": {"id": "a"}, "bids": [2, 3]}\n{"at": {"id": "b"}, "bids": [4], "spare": NaN}'
    good, bad = decoded(tmp_path, content, key="at.id", map={"value": "bids.0"})
    assert (good, bad) == ([("a", None, 2), ("b", None, 4)], [])


def test_only_keys_that_run_backwards_are_reversed(tmp_path):
    days = [date(2020, 1, 1) + timedelta(i) for i in range(300)]
    lines = (f"up,{up},1\ndown,{down},1\n" for up, down in zip(days, days[::-1], strict=True))
    good, _ = decoded(tmp_path, "key,date,value\n" + "".join(lines))
    for key in ("up", "down"):
        assert [time[:10] for each, time, _ in good if each == key] == list(map(str, days))


def test_a_wide_table_newest_first_under_a_title(tmp_path):
    clean = decoded(tmp_path, "date,3,6\n2024-01-01,1,\n2024-01-02,2,3\n", wide="value")
    assert (
        decoded(tmp_path, "Yields,%\nRows,2\ndate,3,6\n2024-01-02,2,3\n2024-01-01,1,\n", wide="value")
        == clean
    )


def paris(tmp_path, clocks, day="2023-10-29", **more):
    content = "time,value\n" + "".join(f"{day} {clock},1\n" for clock in clocks.split())
    good, bad = decoded(tmp_path, content, timezone="Europe/Paris", **more)
    return " ".join(time[11:16] for _, time, _ in good), bad


@pytest.mark.parametrize(("step", "live"), [(1, False), (1, True), (-1, False)])
def test_order_settles_a_repeated_hour(tmp_path, step, live):
    clocks = " ".join(["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"][::step])
    assert paris(tmp_path, clocks, live=live) == ("23:30 00:00 00:30 01:00 01:30 02:00", [])


def test_an_unsettled_or_skipped_hour_is_refused(tmp_path):
    _, ((line, detail),) = paris(tmp_path, "01:30 02:30 03:30")
    assert line == 3 and "--repeated-hour" in detail
    assert paris(tmp_path, "01:30 02:30 03:30", repeated_hour="second") == ("23:30 01:30 02:30", [])
    assert len(paris(tmp_path, "02:00 02:00 02:30 02:30")[1]) == 4
    assert "skipped" in paris(tmp_path, "01:30 02:30", day="2023-03-26")[1][0][1]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers()), max_size=40))
def test_a_spool_sorts_stably_and_reverses(items):
    with pytest.MonkeyPatch.context() as patch:
        for name, size in {"CHUNK_ITEMS": 2, "RUN_ITEMS": 6, "IN_MEMORY_BYTES": 50}.items():
            patch.setattr(spool, name, size)
        held = spool.Spool()
        held.extend(items)
        assert (list(held), list(reversed(held))) == (items, items[::-1])
        assert list(spool.sort(iter(items), lambda item: item[0])) == sorted(items, key=lambda item: item[0])


@pytest.mark.parametrize(("thousands", "mark"), [(",", "."), (".", ","), ("\xa0", ","), ("'", ".")])
@settings(max_examples=10, derandomize=True, deadline=None)
@given(wholes=st.lists(st.integers(-(10**7), 10**7), max_size=5))
def test_one_late_fraction_settles_every_number(tmp_path_factory, thousands, mark, wholes):
    marks = str.maketrans({",": thousands, ".": mark})
    content = "value;note\n" + "".join(f"{number:,};\n".translate(marks) for number in [*wholes, 0.5])
    assert [row[2] for row in decoded(tmp_path_factory.mktemp("n"), content)[0]] == [*wholes, 0.5]
