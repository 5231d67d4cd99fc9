"""Recovery from snapshots and replay."""

import itertools

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftline import StateError
from driftline.runtime.state.journal import CHECKPOINT_KEY
from driftline.runtime.state.snapshot_queue import SnapshotBacklog
from driftline.runtime.state.snapshots import Checkpoint, seal, unseal
from support.commands import by_key
from support.tasks import Partition

LAZY = {"snapshot_interval": "1000d"}
EAGER = {"outlier": {"above": 1, "warmup": 3, "min_duration": 2}}


def unruly_feed():
    """Disorder, repeats, a far future, commands, and more keys than there is room for."""
    rng = np.random.default_rng(0)
    for i in range(400):
        key, time = f"k{rng.integers(1 + i // 40)}", i - int(rng.integers(8)) - 40 * (i % 17 == 0)
        if i % 53 == 52:
            yield key, {"driftline": "reset"} if i % 2 else {"driftline": "set", "params": {"horizon": i}}
        else:
            yield key, {"time": "2999-01-01" if i % 61 == 60 else time, "value": rng.normal()}


FEED = list(unruly_feed())


@settings(max_examples=80)
@given(
    cuts=st.dictionaries(st.integers(1, 399), st.booleans(), max_size=20),
    lag=st.integers(1, 500),
    window=st.sampled_from(["0s", "10s"]),
    duplicates=st.sampled_from(["accept", "reject"]),
)
def test_batches_and_crashes_change_nothing(cuts, lag, window, duplicates):
    policies = {"rules": EAGER, "reorder_window": window, "duplicates": duplicates, "max_keys": 7}
    whole, parts = Partition(**policies).send(*FEED), Partition(**policies, snapshot_records=lag)
    for start, end in itertools.pairwise([0, *sorted(cuts), 400]):
        parts.send(*FEED[start:end])
        if cuts.get(end):
            parts.crash()
    assert by_key(parts.estimates) == by_key(whole.estimates)
    assert by_key(parts.alerts) == by_key(whole.alerts) != {}
    assert sorted(parts.reasons()) == whole.reasons()
    assert {"late", "future", "too_many_keys"} <= {reason for _, reason in whole.reasons()}


def unsaved(**options):
    """A partition whose snapshots lag its output."""
    readings = [
        (f"k{i % 5}", {"value": value}) for i, value in enumerate(np.random.default_rng(0).normal(size=200))
    ]
    return Partition(rules={"outlier": {"above": 100}}, **options).send(*readings[:150]).send(*readings[150:])


def test_replay_under_a_new_threshold_invents_no_episode():
    partition = unsaved().crash(rules={"outlier": {"above": 1e-6}}).send(("k0", {"value": 1.0}))
    assert [alert["state"] for alert in partition.alerts] == ["raised"]


def test_parameters_may_change_only_after_a_clean_stop():
    with pytest.raises(StateError, match="run once with the old settings"):
        unsaved().crash(params={"horizon": 2})
    partition = unsaved().commit(flush=1000).crash(params={"horizon": 2})
    assert partition.send(("k0", {"value": 1.0})).estimates[-1]["time"] == 40
    with pytest.raises(StateError, match="put back"):
        partition.crash(params={"obs_var": 1, "level_var": 1})


@pytest.mark.parametrize(
    ("lost", "words"), [(CHECKPOINT_KEY, "no checkpoint"), (b"key/k0", "should have 5 keys")]
)
def test_lost_entries_are_noticed(lost, words):
    partition = unsaved()
    del partition.store[lost]
    with pytest.raises(StateError, match=words):
        partition.crash()


@settings(max_examples=200)
@given(st.data())
def test_any_damage_to_stored_bytes_is_noticed(data):
    partition = unsaved()
    name = data.draw(st.sampled_from(sorted(partition.store)))
    stored, at = partition.store[name], data.draw(st.integers(0, len(partition.store[name]) - 1))
    flipped = stored[:at] + bytes([stored[at] ^ data.draw(st.integers(1, 255))]) + stored[at + 1 :]
    partition.store[name] = data.draw(st.sampled_from([flipped, stored[:at]]) | st.binary())
    with pytest.raises(StateError):
        partition.crash()


NONSENSE = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: (
        st.lists(inner, max_size=6) | st.dictionaries(st.sampled_from(["outlier", "horizon"]), inner)
    ),
    max_leaves=8,
)


@settings(max_examples=300)
@given(st.data())
def test_a_well_sealed_snapshot_with_nonsense_in_it_loads_or_is_refused(data):
    partition = Partition().send(("k", {"value": 1.0}))
    body = msgpack.unpackb(msgpack.unpackb(partition.store[b"key/k"])[2])
    body[
        data.draw(st.sampled_from([*body, "parameters", "held", "silent_since", "file_meaning", "schema"]))
    ] = data.draw(NONSENSE)
    partition.store[b"key/k"] = seal(body)
    try:
        partition.crash()
    except StateError:
        return
    assert len(partition.task.pipeline.table) == 1


def test_no_replay_is_longer_than_snapshot_records():
    partition, replays = Partition(rules={"outlier": {"above": 100}}, **LAZY, snapshot_records=20), []
    for i in range(100):
        partition.send((f"k{i % 3}", {"value": i % 7}))
        checkpoint = unseal(partition.store[CHECKPOINT_KEY], Checkpoint)
        replays.append(checkpoint.next_offset - checkpoint.replay_from)
    assert max(replays) == 20


def test_snapshots_are_spread_over_the_interval_and_bounded_by_it():
    now = [0.0]
    backlog = SnapshotBacklog(seconds=10, records=10**6, clock=lambda: now[0])
    backlog.add(np.arange(1000), offset=5)
    written = []
    for now[0] in range(1, 11):
        assert backlog.oldest_offset(99) == 5
        written.append(backlog.due(next_offset=99))
    assert len(written[0]) == 100
    assert sorted(row for rows in written for row in rows) == list(range(1000))
    assert backlog.oldest_offset(99) == 99
