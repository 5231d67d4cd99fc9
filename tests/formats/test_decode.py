import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftline.formats.records import REASONS, Fields, Records
from driftline.formats.times import EARLIEST, LATEST, format_time, format_times, parse_time
from driftline.formats.wire.decode import Decoder
from driftline.formats.wire.encode import ENCODERS, encode_message
from driftline.models import create_model

MODEL = create_model("volatility", {})
GOOD = msgpack.packb({"time": 1, "price": 2.5})


def decode_between_good_records(key, value, wire="msgpack"):
    good = GOOD if wire == "msgpack" else b'{"time": 1, "price": 2.5}'
    observations, problems = Decoder(MODEL, Fields(), wire).decode(
        Records([b"a", key, b"b"], [good, value, good], range(3))
    )
    assert observations.values[[0, -1], 0].tolist() == [2.5, 2.5]
    assert len(observations) + len(problems) == 3
    return problems.get(1)


@pytest.mark.parametrize(
    ("key", "value", "reason", "words"),
    [
        (b"k", b"\xc1", "undecodable", "not valid msgpack"),
        (b"k", b'{"price": 1}', "undecodable", "looks like JSON"),
        (b"k", None, "undecodable", "no value"),
        (b"k", [1], "undecodable", "should be a map"),
        (b"k", b"\x91" * 60_000, "undecodable", "msgpack"),
        (b"k", {"price": 1, "pad": "x" * 70_000}, "too_large", "the limit is 65536"),
        (None, GOOD, "bad_key", "no key"),
        (b"\xff", GOOD, "bad_key", "not UTF-8"),
        (b"k" * 257, GOOD, "bad_key", "257 bytes"),
        (b"k", {"price": "12.5"}, "bad_value", "price should be a number, not '12.5'"),
        (b"k", {"price": True}, "bad_value", "should be a number"),
        (b"k", {"price": np.inf}, "bad_value", "should be finite"),
        (b"k", {"price": 1e308}, "bad_value", "should be finite"),
        (b"k", {"price": 0}, "bad_value", "above 0"),
        (b"k", {"price": 1, "time": "yesterday"}, "bad_time", "'yesterday' is not an ISO 8601 time"),
        (b"k", {"price": 1, "time": None}, "bad_time", "missing"),
        (b"k", {"price": 1, "x": json.loads("[" * 16 + "]" * 16)}, "too_large", "deeper than 16"),
        (b"k", {"close": 1}, "no_input", "found ['close']"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_record_is_explained_and_spares_its_neighbours(key, value, reason, words):
    problem = decode_between_good_records(
        key, msgpack.packb(value) if isinstance(value, dict | list) else value
    )
    assert problem.reason == reason
    assert words in problem.detail


@pytest.mark.parametrize("missing", [None, np.nan])
def test_null_and_nan_are_missing_readings(missing):
    assert decode_between_good_records(b"k", msgpack.packb({"price": missing})) is None


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=5,
)


@settings(max_examples=300)
@given(
    message=st.dictionaries(st.sampled_from(["time", "price", "log_return", "x"]), ANYTHING) | st.binary(),
    wire=st.sampled_from(["msgpack", "json"]),
    key=st.none() | st.binary(max_size=4),
)
def test_no_record_can_break_the_decoder(message, wire, key):
    if not isinstance(message, bytes):
        message = msgpack.packb(message) if wire == "msgpack" else json.dumps(message).encode()
    problem = decode_between_good_records(key, message, wire)
    assert problem is None or problem.reason in REASONS


def test_fields_can_be_mapped():
    decoder = Decoder(
        MODEL, Fields(key="id", time="at", map={"price": "close"}, timezone="Asia/Tokyo"), "json"
    )
    observations, _ = decoder.decode(
        Records([None], [b'{"id": 7, "at": "1970-01-01 09:00", "close": 3}'], [0])
    )
    assert (observations.keys, observations.times.tolist(), observations.values[0, 0]) == (["7"], [0], 3)


@pytest.mark.parametrize(
    "written",
    [
        "2024-04-01T00:00:00Z",
        "2024-04-01 02:00+02:00",
        "2024-04-01",
        "2024-04",
        "2024Q2",
        1711929600,
        1711929600.0,
        1711929600_000,
        1711929600_000_000,
        1711929600_000_000_000,
        datetime(2024, 4, 1, tzinfo=UTC),
    ],
)
def test_spellings_of_a_time(written):
    assert format_time(parse_time(written)) == "2024-04-01T00:00:00Z"


@given(st.lists(st.integers(EARLIEST, LATEST) | st.integers(-99, 99).map(lambda s: s * 10**6), min_size=1))
def test_times_round_trip(times):
    texts = format_times(np.array(times))
    assert texts == [format_time(time) for time in times]
    assert [parse_time(text, ZoneInfo("Asia/Tokyo")) for text in texts] == times


SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary()
PARQUET_CELLS = st.timedeltas() | st.dates() | st.decimals() | st.uuids()


@given(st.dictionaries(st.text(), SCALARS | st.lists(SCALARS | PARQUET_CELLS)))
def test_both_libraries_write_the_same_bytes(message):
    assert encode_message(message, "msgpack") == ENCODERS["msgpack"](message)
