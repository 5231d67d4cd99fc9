import gzip

import pytest

from driftline import InputError
from driftline.formats.files.reader import read_rows
from driftline.formats.files.text import TextSource
from driftline.formats.records import Fields, Problem
from driftline.models import create_model

CLEAN = "key,time,value\nå,2020-01-01,1.5\nb,2020-01-02,\n"
EXPECTED = [("å", {"time": "2020-01-01", "value": 1.5}), ("b", {"time": "2020-01-02", "value": None})]


def read(tmp_path, content, **fields):
    path = tmp_path / "table"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    rows = read_rows(TextSource(str(path)), Fields(**fields), create_model("level", {}))
    return [(row.line, row.message.reason) if isinstance(row.message, Problem) else row[:2] for row in rows]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace("1.5", "1,5"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        '\n Key , DATE ,Value,note\n"å", 2020-01-01 , 1.5,"two\nlines"\n,,,\nb,2020-01-02,NA,',
        '{"key": "å", "time": "2020-01-01", "value": 1.5}\n\n'
        '{"value": null, "key": "b", "time": "2020-01-02"}',
    ],
    ids=range(12),
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


def test_a_broken_row_costs_only_itself(tmp_path):
    rows = read(tmp_path, 'key,value\na,"1\nb,2\nc,3,4\nd\ne,"5"\n')
    assert rows == [
        (2, "undecodable"),
        ("b", {"value": 2}),
        (4, "undecodable"),
        (5, "undecodable"),
        ("e", {"value": 5}),
    ]


def test_a_wide_table_has_a_key_per_column(tmp_path):
    rows = read(tmp_path, "year,A,B\n1871,1,\n1872,2,3\n", wide="value")
    assert [(key, *message.values()) for key, message in rows] == [
        ("A", 1, "1871"),
        ("A", 2, "1872"),
        ("B", 3, "1872"),
    ]


@pytest.mark.parametrize(
    ("content", "fields", "words"),
    [
        ("a,b\n1,2", {}, "no column for value; its columns are 'a', 'b'. Name one with --map"),
        (CLEAN, {"map": {"value": "volume"}}, "no column 'volume'; its columns are 'key', 'time', 'value'"),
        ("date,value\n43843,2", {}, "spreadsheet's day number"),
        ("value,value\n1,2", {}, "more than one column"),
        (b"PK\x03\x04abc", {}, "save it as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cannot read"),
    ],
)
def test_an_unusable_file_says_why(tmp_path, content, fields, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content, **fields)
