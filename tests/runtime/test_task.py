"""Crash recovery without a broker: the store is a dict, and the input a list."""

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from driftline import StateError
from driftline.formats.records import Records
from driftline.models import create_model
from driftline.runtime.alerts import resolve_rules
from driftline.runtime.backlog import SnapshotBacklog
from driftline.runtime.config import PipelineConfig, Plan
from driftline.runtime.task import CHECKPOINT_KEY, Task

RNG = np.random.default_rng(0)
LOG = [
    (
        f"k{RNG.integers(1 + i // 20)}".encode(),
        msgpack.packb({"time": i - 30 * (i % 17 == 0), "value": RNG.normal()}),
    )
    for i in range(300)
]


def records(start, end):
    return Records(*zip(*LOG[start:end], strict=True), range(start, end))


def restored(store, above=1.5, lag=100, **parameters):
    model = create_model("level", parameters)
    config = PipelineConfig(name="p", model="level", input="t", snapshot_records=lag)
    rules = resolve_rules(model, {"outlier": {"above": above, "warmup": 3, "min_duration": 2}})
    task = Task(Plan(config, model, rules), config.fields, "msgpack", "msgpack")
    task.load(store.items())
    task.loaded()
    if store and task.replay_from < task.next_offset:
        task.replay(records(task.replay_from, task.next_offset))
    return task


def run(store, cuts, crashes=(), **options):
    task, published = restored(store, **options), [[], [], []]
    for start, end in zip([task.next_offset or 0, *cuts], cuts, strict=False):
        outputs = task.process(records(start, end))
        store.update(task.changes())
        for kind, batch in zip(
            published, (outputs.estimates.values, outputs.alerts.values, outputs.dead_letters), strict=True
        ):
            kind += batch
        if end in crashes:
            task = restored(store, **options)
    return task, published


@given(cuts=st.dictionaries(st.integers(1, 299), st.booleans(), max_size=20), lag=st.integers(1, 400))
def test_crashes_after_any_commit_change_nothing(cuts, lag):
    _, expected = run({}, [300], above=1)
    _, published = run({}, [*sorted(cuts), 300], [cut for cut in cuts if cuts[cut]], lag=lag, above=1)
    assert published == expected
    assert all(expected)


def test_replay_under_a_new_threshold_invents_no_episode():
    store = {}
    run(store, [150, 200], above=100, lag=1000)
    first = {}
    for alert in map(msgpack.unpackb, run(store, [300], above=1e-3)[1][1]):
        first.setdefault(alert["key"], alert["state"])
    assert set(first.values()) == {"raised"}


def test_parameters_may_change_only_after_a_clean_stop():
    store = {}
    task, _ = run(store, [150, 200], lag=1000)
    with pytest.raises(StateError, match="run once with the old settings"):
        restored(store, horizon=2)
    store.update(task.changes(flush=1000))
    assert restored(store, horizon=2).next_offset == 200
    with pytest.raises(StateError, match="another model or state size"):
        restored(store, obs_var=1, level_var=1)


@pytest.mark.parametrize(
    ("lost", "words"), [(CHECKPOINT_KEY, "no checkpoint"), (b"key/k0", "should have 5 keys")]
)
def test_lost_entries_are_noticed(lost, words):
    store = {}
    run(store, [100])
    del store[lost]
    with pytest.raises(StateError, match=words):
        restored(store)


@given(st.data())
def test_any_damage_to_a_snapshot_is_noticed(data):
    store = {}
    run(store, [50])
    name = data.draw(st.sampled_from(sorted(store)))
    damaged = bytearray(store[name])
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= data.draw(st.integers(1, 255))
    with pytest.raises(StateError):
        restored(store | {name: bytes(damaged)})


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
