"""Paths, lists and Nightscout entries, and recovery when one offset holds many observations."""

import itertools
import json

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftline.formats.records import REASONS, Fields, Records
from driftline.formats.wire.decode import Decoder
from driftline.formats.wire.unpack import Unpacker
from driftline.models import create_model
from support.commands import by_key
from support.tasks import Partition

EAGER = {"outlier": {"above": 1, "warmup": 3, "min_duration": 2}}
NESTED = {"each": "devices.readings", "key": "device.id", "map": {"value": "data.0"}}


def read(*messages, model="level", params=None, **fields):
    """(key, seconds, first input that is there, its value) of each observation, and the problems."""
    model, fields = create_model(model, params or {}), Fields(**fields)
    values = [json.dumps(message).encode() for message in messages]
    arrived = Records(
        [b"k"] * len(values), values, range(len(values)), timestamps=[7000, -1][: len(values)] * 9
    )
    records, used = Unpacker(model, fields, "json", 2**20).unpack(arrived)
    assert used == len(messages)
    found, problems = Decoder(model, fields, "json").decode(records)
    first = np.isnan(found.values).argmin(axis=1)
    rows = zip(found.keys, found.times, first, found.values, strict=True)
    return [(k, t / 1e6, model.input_columns[i], v[i]) for k, t, i, v in rows], [
        problems[i] for i in sorted(problems)
    ]


def test_paths_reach_into_maps_and_lists_and_a_dotted_name_comes_first():
    nested = {"who": {"id": 7}, "at": {"s": 1}, "bids": [{"px": 1}, {"px": 2}]}
    dotted = nested | {"bids.1.px": 3}
    partition = Partition(key="who.id", time="at.s", map={"value": "bids.1.px"})
    partition.send(*(("", each) for each in (nested, dotted, nested | {"bids": []}, nested | {"who": 7})))
    flat = Partition().send(*(("7", {"time": 1, "value": value}) for value in (2, 3)))
    assert partition.estimates == flat.estimates
    assert partition.reasons() == [(2, "no_input"), (3, "bad_key")]


def test_the_time_can_be_the_records_whatever_the_unit_of_numeric_times():
    found, problems = read({"value": 1, "time": 99}, {"value": 2}, time="$timestamp", time_unit="ns")
    assert found == [("k", 7, "value", 1)]
    assert [problem.reason for problem in problems] == ["bad_time"]


def test_items_inherit_from_the_nearest_map_and_leave_in_time_order():
    inner = [{"value": 1, "time": 9}, {"value": 2}]
    message = {"time": 5, "a": [{"time": 6, "b": inner}, {"b": {"value": 3}}, {"b": []}]}
    found, problems = read(message, {"time": 5}, each="a.b")
    assert found == [("k", 5, "value", 3), ("k", 6, "value", 2), ("k", 9, "value", 1)]
    assert "expected observations in a field a" in problems[0].detail


def test_a_bad_item_is_its_own_dead_letter_and_spares_its_siblings():
    bad = [{"id": "b", "value": "ten"}, 5, {"id": "b", "driftline": "reset"}, {"value": 1}]
    items = [{"id": "a", "value": 1}, *bad, {"id": "b", "value": 2}]
    partition = Partition(key="id").send(("gateway", []), ("gateway", items))
    assert [estimate["key"] for estimate in partition.estimates] == ["a", "b"]
    assert {(x.offset, x.problem.reason, x.key, x.original) for x in partition.dead_letters} == {
        (1, "bad_value", b"b", msgpack.packb(bad[0])),
        (1, "undecodable", b"gateway", msgpack.packb(bad[1])),
        (1, "bad_control", b"gateway", msgpack.packb(bad[2])),
        (1, "bad_key", b"gateway", msgpack.packb(bad[3])),
    }
    assert partition.send(("gateway", [])).task.journal.next_offset == 3


def test_limits_hold_for_a_message_as_a_whole():
    one = {"value": 1}
    partition = Partition().send(("k", [{}] * 10_001), ("k", [one] * 9000), ("k" * 300, [one] * 50))
    assert partition.reasons() == [(0, "too_large"), (1, "too_large"), (2, "bad_key")]
    crowd = Partition(key="id", max_keys=2).send(("", [one | {"id": i} for i in (1, 2, 3, 1)]))
    assert (len(crowd.estimates), crowd.reasons()) == (3, [(0, "too_many_keys")])


def test_a_batch_ends_at_a_whole_message_once_it_has_enough_observations():
    task, message = Partition().task, msgpack.packb([{"value": 1}] * 4)
    outputs = task.process(Records([b"k"] * 5, [message] * 5, [0, 2, 4, 6, 8]), most=6)
    assert (outputs.records, len(outputs.estimates.keys), task.journal.next_offset) == (2, 8, 3)


def gateway_feed():
    """Keys that repeat in a message, disorder, bad items, far futures, commands and too many keys."""
    rng = np.random.default_rng(0)

    def reading(i):
        time = "2999-01-01" if rng.random() < 0.02 else 4 * i - int(rng.integers(8))
        return {"time": time, "data": ["bad" if rng.random() < 0.03 else rng.normal()]}

    for i in range(80):
        ids = [{"id": f"k{number}"} for number in rng.integers(1 + i // 12, size=2)]
        devices = [{"device": each, "readings": [reading(i) for _ in range(rng.integers(4))]} for each in ids]
        yield "", {"device": ids[0], "driftline": "reset"} if i % 23 == 22 else {"devices": devices}


FEED = list(gateway_feed())


@settings(max_examples=15)
@given(
    cuts=st.dictionaries(st.integers(1, 79), st.booleans(), min_size=3, max_size=12),
    lag=st.integers(1, 100),
    window=st.sampled_from(["0s", "6s"]),
)
def test_batches_and_crashes_change_nothing(cuts, lag, window):
    policies = {"rules": EAGER, "reorder_window": window, "max_keys": 5, **NESTED}
    whole, parts = Partition(**policies).send(*FEED), Partition(**policies, snapshot_records=lag)
    for start, end in itertools.pairwise([0, *sorted(cuts), 80]):
        parts.send(*FEED[start:end])
        if cuts.get(end):
            parts.crash()
    assert by_key(parts.estimates) == by_key(whole.estimates)
    assert by_key(parts.alerts) == by_key(whole.alerts) != {}
    assert sorted(parts.dead_letters) == sorted(whole.dead_letters)
    assert {reason for _, reason in whole.reasons()} - {"late"} == {"bad_value", "future", "too_many_keys"}


def test_a_replay_goes_by_the_records_timestamps():
    feed = [("k", [{"value": float(i % 3)}] * 2) for i in range(9)]
    chosen = {"time": "$timestamp", "params": {"step": "1s"}}
    crashed = Partition(**chosen).send(*feed[:3]).send(*feed[3:6]).crash().send(*feed[6:])
    assert crashed.estimates == Partition(**chosen).send(*feed).estimates
    assert crashed.estimates[-1]["time"] == "1970-01-01T00:00:08Z"


NAMES = st.sampled_from(["devices", "readings", "device", "id", "data", "time", "sgv", "mbg", "type", "date"])
ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(-1e300, 1e300)
    | st.sampled_from(["sgv", "nan", ""]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=4),
    max_leaves=8,
)


@settings(max_examples=150)
@given(ANYTHING, st.sampled_from([NESTED | {"model": "level"}, {"model": "glucose"}]))
def test_no_shape_breaks_the_unpacker(message, chosen):
    chosen = dict(chosen)
    model, fields = create_model(chosen.pop("model"), {}), Fields(**chosen)
    records, _ = Unpacker(model, fields, "json").unpack(Records([b"k"], [json.dumps(message).encode()], [0]))
    found, problems = Decoder(model, fields, "json").decode(records)
    assert len(found) + len(problems) == len(records)
    assert all(problem.reason in REASONS for problem in problems.values())


START = 1_700_000_000
ENTRIES = [  # newest first
    {"type": "sgv", "sgv": 401, "date": (START + 5) * 1000},
    {"type": "sgv", "sgv": 10, "glucose": 10, "date": (START + 4) * 1000},
    {"type": "cal", "slope": 900, "intercept": 30_000, "date": (START + 3) * 1000},
    {"type": "mbg", "mbg": 90, "dateString": "2023-11-14T23:13:22+01:00"},
    {"type": "sgv", "sgv": 39, "date": (START + 1) * 1000},
    {"sgv": "108", "date": START * 1000, "dateString": "a stale spelling"},
]


@pytest.mark.parametrize(
    ("unit", "values"), [("mg/dL", [108, 40, 90, 400]), ("mmol/L", [6, 2.2, 5, 22.2])], ids=["mg", "mmol"]
)
@pytest.mark.parametrize("messages", [[ENTRIES], ENTRIES[::-1]], ids=["list", "singly"])
def test_nightscout_entries_need_no_setting(messages, unit, values):
    found, (problem,) = read(*messages, model="glucose", params={"unit": unit})
    times, names = [START + i for i in (0, 1, 2, 5)], ["glucose", "glucose", "fingerstick", "glucose"]
    assert found == list(zip("kkkk", times, names, values, strict=True))
    assert "sensor error code" in problem.detail


def test_other_messages_are_not_taken_for_entries():
    found, _ = read({"type": "cal", "time": 1, "fingerstick": 99}, model="glucose")
    assert found == [("k", 1, "fingerstick", 99)]


def test_a_real_upload_gives_every_reading_oldest_first(data):
    entries = json.loads((data / "exports/nightscout_entries.json").read_text())
    found, problems = read(entries, model="glucose")
    expected = sorted((each["date"] / 1000, 40 if each["sgv"] == 39 else each["sgv"]) for each in entries)
    assert ([(time, value) for _, time, _, value in found], problems) == (expected, [])


def test_a_true_low_under_the_sensors_range_is_not_an_error_code():
    found, problems = read([{"sgv": sgv, "date": 1} for sgv in (12, 14.5, 32, 38)], model="glucose")
    assert [value for *_, value in found] == [32, 38]  # flagged `unsure`, for the model to judge
    assert ["error code" in problem.detail for problem in problems] == [True, False]
