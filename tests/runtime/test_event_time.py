"""Disorder, repeats, silence, expiry and commands."""

import time

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from driftline.runtime.processing import reorder
from support.tasks import Partition

HOT = {"outlier": {"enabled": False}, "hot": {"output": "level", "above": 5, "warmup": 0}}


def at(*times, key="a"):
    return [(key, {"time": each, "value": each % 7}) for each in times]


def states(partition):
    return [(alert["key"], alert["type"], alert["state"]) for alert in partition.alerts]


@given(st.lists(st.floats(0, 4.9), min_size=1, max_size=40))
def test_disorder_within_the_window_gives_the_results_of_order(delays):
    times = sorted(range(len(delays)), key=lambda i: i + delays[i])
    shuffled = Partition(reorder_window="5s").send(*at(*times))
    shuffled.commit(shuffled.task.end_of_input())
    assert shuffled.estimates == Partition().send(*at(*sorted(times))).estimates


def test_beyond_the_window_a_reading_is_late_and_keeps_its_bytes():
    partition = Partition(reorder_window="5s").send(*at(10, 8, 20, 9, 11))
    assert [each["time"][-3:-1] for each in partition.estimates] == ["08", "10", "11"]
    assert partition.reasons() == [(3, "late")]
    assert msgpack.unpackb(partition.dead_letters[0].original)["time"] == 9


def test_the_clock_releases_a_quiet_keys_readings_once():
    partition = Partition(reorder_window="5s").send(*at(1)).send(*at(2)).crash()
    assert partition.tick(time.time() + 1).estimates == []
    assert len(partition.tick(time.time() + 6).estimates) == 2
    assert len(partition.crash().tick(time.time() + 6).estimates) == 2


def test_a_window_holds_a_bounded_number():
    partition = Partition(reorder_window="1h").send(*at(*[5] * (reorder.MOST_HELD + 3)))
    assert len(partition.estimates) == 3


def test_repeats_are_counted_or_refused():
    assert Partition(duplicates="reject").send(*at(1, 1, 2)).reasons() == [(1, "duplicate")]
    partition = Partition().send(*at(1))
    partition.log += partition.log
    assert partition.task.process(partition._records(1)).results[0].repeats == 1


def test_a_far_future_time_does_not_make_later_readings_late():
    partition = Partition().send(*at(1), ("a", {"time": "2999-01-01", "value": 1}), *at(2))
    assert (partition.reasons(), len(partition.estimates)) == ([(1, "future")], 2)


def test_silence_is_raised_once_and_cleared_by_the_next_reading():
    partition = Partition(silent_after="10s").send(*at(1), *at(1, key="b"))
    assert partition.tick(time.time() + 5).alerts == []
    partition.tick(time.time() + 11).crash().tick(time.time() + 12).send(*at(2)).crash().send(*at(3))
    assert states(partition) == [
        ("a", "silent", "raised"),
        ("b", "silent", "raised"),
        ("a", "silent", "cleared"),
    ]
    assert partition.alerts[0]["episode"] == partition.alerts[2]["episode"]
    assert partition.alerts[0]["last_time"] == "1970-01-01T00:00:01Z"


def test_expiry_closes_episodes_frees_room_and_survives_replay():
    partition = (
        Partition(rules=HOT, expire_after="1m", max_keys=1).send(*at(6)).send(*at(13), *at(1, key="b"))
    )
    assert partition.reasons() == [(2, "too_many_keys")]
    partition.tick(time.time() + 61).crash()
    assert states(partition) == [("a", "hot", "raised"), ("a", "hot", "cleared")]
    assert partition.store[b"key/a"] is None
    assert partition.send(*at(2, key="b")).crash().send(*at(3, key="b")).estimates[-2]["level"] == 2


def test_a_reset_closes_episodes_and_starts_from_the_prior():
    partition = Partition(rules=HOT).send(*at(13), ("a", {"driftline": "reset"}), *at(1))
    assert states(partition) == [("a", "hot", "raised"), ("a", "hot", "cleared")]
    assert (partition.estimates[-1]["level"], partition.estimates[-1]["loglik"]) == (1, None)


def test_one_key_can_have_its_own_parameters():
    partition = Partition({"obs_var": 1, "level_var": 1}).send(
        ("a", {"driftline": "set", "params": {"obs_var": 9}})
    )
    partition.crash().send(*at(1), *at(1, key="b"), ("a", {"driftline": "set", "params": {}}), *at(2))
    assert [each["obs_var"] for each in partition.estimates] == [9, 1, 1]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ({"driftline": "rest"}, "did you mean 'reset'"),
        ({"driftline": "set"}, "params: is required"),
        ({"driftline": "reset", "params": {"obs_var": -1}}, "obs_var: should be greater"),
        ({"driftline": "set", "params": {"obs_var": 1, "level_var": 1}}, "cannot differ"),
        ({"driftline": "set", "params": {"step": "1s"}}, "cannot differ"),
    ],
)
def test_a_bad_command_is_a_dead_letter_and_changes_nothing(command, words):
    partition = Partition().send(*at(1, 2), ("a", command), *at(3))
    assert partition.reasons() == [(2, "bad_control")]
    assert words in partition.dead_letters[0].problem.detail
    assert partition.estimates == Partition().send(*at(1, 2, 3)).estimates
