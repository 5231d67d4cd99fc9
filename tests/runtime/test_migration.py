"""Stored state under a changed model or changed settings."""

import json
import sys

import msgpack
import numpy as np
import pytest

from driftline import Filter, StateError
from driftline.declare import OK, Input, Kernel, Model, Output, kernel, setting
from driftline.models import model_class
from driftline.numerics.layout import layout_of
from driftline.runtime.state.journal import CHECKPOINT_KEY
from driftline.runtime.state.resizing import resample
from driftline.runtime.state.schema import layout_name
from driftline.runtime.state.snapshots import Checkpoint, Snapshot, seal, unseal
from support.commands import driftline, json_lines
from support.examples import EXAMPLES
from support.stored import records_of, restored


@kernel
def add(c, state, work, reading, tick, out):
    state.sums[0].total += reading.value
    state.count += 1
    out.total = state.sums[0].total
    return OK


@kernel
def average(c, state, work, reading, tick, out):
    state.sums[0].total += reading.value
    state.scaled[1] += c.weight
    out.total, out.mean = state.sums[0].total, state.sums[0].total / state.scaled[1]
    return OK


class First(Model):
    name = "adder"
    summary = "A running total."
    state_settings = ("unit",)
    unit: str = setting("m", "What it is in.")
    weight: float = setting(1.0, "Of each reading.")
    slots: int = setting(2, "How many sums there are.")

    def inputs(self):
        return (Input("value", "The reading."),)

    def outputs(self):
        return (Output("total", "So far."),)

    def alerts(self):
        return {}

    def kernel(self):
        sums = layout_of({"total": "f8", "unused": "i8"})
        return Kernel(add, {}, {"count": "i8", "scaled": "f8", "sums": (sums, (self.slots,))})


class Unversioned(First):
    """Drops `count` and `unused`, adds `squares`, moves `total` and reshapes `scaled`."""

    def outputs(self):
        return (Output("mean", "So far."), Output("total", "So far."))

    def kernel(self):
        sums = layout_of({"squares": "f8", "total": "f8"})
        return Kernel(
            average, {"weight": self.weight}, {"sums": (sums, (self.slots,)), "scaled": ("f8", (2,))}
        )


class Second(Unversioned):
    state_version = 2

    def migrate(self, old, new, version):
        assert version == 1
        new["scaled"][:, 1] = old["count"] * self.weight


class Wider(First):
    def kernel(self):
        first = super().kernel()
        return Kernel(add, {}, {"spare": "f8", **first.state})


def send(task, key, *messages):
    messages = [each if isinstance(each, dict) else {"value": each} for each in messages]
    outputs = task.process(records_of(list(map(msgpack.packb, messages)), task.journal.next_offset or 0, key))
    assert not outputs.dead_letters
    return [msgpack.unpackb(each) for each in outputs.estimates.values]


def stopped(model, **keys):
    """The state topic after these keys' messages and a clean stop."""
    task = restored(model)
    for key, messages in keys.items():
        send(task, key.encode(), *messages)
    return task.journal.changes(sys.maxsize)


def test_fields_are_copied_by_name_and_migrate_does_the_rest():
    own = {"driftline": "set", "params": {"weight": 2.0}}
    task = restored(Second(), stopped(First(), a=[1, 2], b=[own, 5, 7], c=[9, {"driftline": "reset"}]))
    assert np.array_equal(task.pipeline.table.latest["values"][0], [np.nan, np.nan, 3], equal_nan=True)
    assert [send(task, key, 6)[0]["mean"] for key in (b"a", b"b", b"c")] == [9 / 3, 18 / 6, 6]


def test_a_new_field_needs_no_version_but_a_new_shape_does():
    entries = stopped(First(), a=[1, 2])
    assert send(restored(Wider(), entries), b"a", 4)[0]["total"] == 7
    with pytest.raises(StateError, match=r"state\.scaled changed shape with no new state_version"):
        restored(Unversioned(), entries)


def test_a_new_version_does_not_hide_a_change_of_settings():
    entries = stopped(First(), a=[1, 2])
    for changes, named in (
        ({"slots": 3}, r"`slots` \(it was 2\)"),
        ({"unit": "ft"}, r"`unit` \(it was 'm'\)"),
    ):
        with pytest.raises(StateError, match=named):
            restored(Second(**changes), entries)
    assert send(restored(Second(weight=0.5), entries), b"a", 0)[0]["total"] == 3


def test_state_of_a_later_version_is_refused():
    with pytest.raises(StateError, match="version 2, and needs a newer adder"):
        restored(First(), stopped(Second(), a=[1]))


def test_keys_of_several_layouts_share_a_topic_until_each_is_rewritten():
    topic = stopped(First(), a=[1, 2], b=[3], c=[4])
    task = restored(Wider(), topic)
    send(task, b"a", {"driftline": "set", "params": {}})  # a command is saved at once
    topic += task.journal.changes()
    assert (
        len({unseal(stored, Snapshot).layout for name, stored in topic[-4:] if name != CHECKPOINT_KEY}) == 2
    )

    task = restored(Second(), topic)
    topic += task.journal.changes()  # and a crash before any key is rewritten
    task = restored(Second(), topic)
    assert [send(task, key, 6)[0]["mean"] for key in (b"a", b"b", b"c")] == [3, 4.5, 5]

    topic += task.journal.changes(sys.maxsize)
    task = restored(Second(), topic)
    assert not task.journal.notices
    assert len(unseal(task.journal.changes()[-1][1], Checkpoint).schemas) == 1


def test_a_replay_under_other_code_is_logged():
    task = restored(First())
    send(task, b"a", 1)
    topic = task.journal.changes()
    send(task, b"a", 2)
    topic += task.journal.changes()
    assert not restored(First(), topic).journal.notices

    class NewSetting(First):
        extra: int = setting(1, "Has a default.")

    for model in (NewSetting(), Second()):
        task = restored(model, topic)
        assert "replaying under other code or defaults" in task.journal.notices[0]
        task.replay(records_of([msgpack.packb({"value": value}) for value in (1, 2)], 0, b"a"))
        assert send(task, b"a", 4)[0]["total"] == 7


def test_a_parameter_file_cannot_change_one_keys_meaning():
    task = restored(First(), by_key={"a": {"unit": "ft"}})
    send(task, b"a", 1)
    topic = task.journal.changes(sys.maxsize)
    assert restored(First(), topic, {"a": {"unit": "ft", "weight": 2.0}, "b": {"unit": "km"}}).pipeline.table
    for by_key in ({}, {"a": {"unit": "km"}}):
        with pytest.raises(StateError, match="`unit` in params_file"):
            restored(First(), topic, by_key)


def test_another_packages_state_from_the_first_release_opens_if_its_layout_is_unchanged():
    snapshot = unseal(stopped(First(), a=[1, 2])[0][1], Snapshot)
    snapshot.meaning = ""
    assert snapshot.layout == layout_name("adder", layout_of(First().kernel().state))
    live = Filter(First())
    live.restore(msgpack.packb([seal(snapshot)]))
    assert live.update(4, key="a")["total"] == 7
    with pytest.raises(StateError, match="another model or state size"):
        Filter(Wider()).restore(msgpack.packb([seal(snapshot)]))


def test_a_salvage_without_the_checkpoint_takes_no_key_of_another_meaning():
    snapshots = stopped(First(), a=[1])[:-1]
    for model, keys in ((First(), 1), (First(unit="ft"), 0)):
        task = restored(model)
        task.journal.load(snapshots)
        task.journal.migrate()
        assert (len(task.pipeline.table), len(task.journal.damaged)) == (keys, 1 - keys)


def test_a_refused_restore_changes_no_key():
    live, other = Filter(First()), Filter(First(unit="ft"))
    live.update(1, key="a")
    other.update(1, key="b")
    before = live.snapshot()
    for bad in (other.snapshot(), b"", b"\xc1", msgpack.packb(["text"]), msgpack.packb({})):
        with pytest.raises(StateError):
            live.restore(bad)
    assert live.snapshot() == before


def trained(label, steps=150, **changes):
    live = Filter(model := changed(label, **changes))
    readings = model.simulate(steps + 20, np.random.default_rng(0)).readings
    live.run({name: values[:steps] for name, values in readings.items()})
    return live, {name: values[steps:] for name, values in readings.items()}


def changed(label, **changes):
    name, number = label.rsplit("-", 1)
    return model_class(name).parse(model_class(name).examples[int(number)] | changes)


@pytest.mark.parametrize(
    ("label", "changes", "named"),
    [
        ("factor_volatility-0", {"series": ["price_2", "price_1", "price_3"]}, "series"),
        ("volatility-0", {"learning": "storvik", "particles": 512}, "learning"),
        ("volatility-0", {"step": "1d"}, "step"),
        ("nonlinear-1", {"filter": "ukf"}, "filter"),
        ("trend-0", {"lag": 0}, "lag"),
        ("switching-0", {"lookahead": 1}, "lookahead"),
        ("hidden_markov-0", {"chain": [[1.0]], "means": [0], "sds": [1]}, "chain"),
    ],
)
def test_a_setting_that_the_state_cannot_follow_is_named(label, changes, named):
    with pytest.raises(StateError, match=f"put back .*`{named}`"):
        Filter(changed(label, **changes)).restore(trained(label)[0].snapshot())


@pytest.mark.parametrize(
    "changes", [{"lag": 5}, {"stuck_after": 50, "outlier_limit": 50}], ids=["level-lag", "level-guard"]
)
def test_a_lag_or_a_guard_comes_and_goes(changes):
    (live, rest), (twin, _) = trained("level-1"), trained("level-1")
    other = Filter(changed("level-1", **changes))
    other.restore(live.snapshot())
    result = other.run(rest)
    assert result["level"] == pytest.approx(twin.run(rest)["level"])
    if "lag" in changes:
        always = trained("level-1", lag=5)[0].run(rest)["delayed_level"]
        assert np.isnan(result["delayed_level"][:5]).all()
        assert result["delayed_level"][5:] == pytest.approx(always[5:])
    live.restore(other.snapshot())
    assert live.update(1.0) == pytest.approx(twin.update(1.0))


def test_a_lag_of_another_length_starts_empty():
    longer = Filter(changed("level-1", lag=7))
    longer.restore(trained("level-1", lag=5)[0].snapshot())
    (state,) = longer._pipeline.table.states[:1]
    assert state["lag_count"] == state["lag"]["count"] == 0 != state["mean"]


def test_fewer_particles_carry_on_the_same_posterior():
    many = Filter(changed("volatility-2", particles=4096))
    returns = 0.03 * np.random.default_rng(0).normal(size=100)  # three times the prior's volatility
    many.run({"log_return": returns})
    few, again = Filter(EXAMPLES["volatility-2"]), Filter(EXAMPLES["volatility-2"])
    few.restore(many.snapshot())
    again.restore(many.snapshot())
    assert few.snapshot() == again.snapshot()
    expected, estimate = many.update(log_return=0.03), few.update(log_return=0.03)
    # Over 300 effective particles, a mean is off by 0.06 deviations and a deviation by 4%; allow five times.
    assert estimate["volatility"] == pytest.approx(
        expected["volatility"], abs=0.3 * expected["volatility_sd"]
    )
    assert estimate["volatility_sd"] == pytest.approx(expected["volatility_sd"], rel=0.2)


def clouds(n):
    cloud = layout_of({"ess": "f8", "log_weights": ("f4", (n,))})
    inner = layout_of({"sums": ("f8", (4, n))})
    fields = {"cloud": cloud, "points": ("f8", (n, 4)), "by_chance": ("f8", (4,)), "inner": inner}
    return np.zeros((), layout_of({"equations": (layout_of(fields), (2,))}))


@pytest.mark.parametrize("count", [2, 8])
def test_each_cloud_is_resampled_by_its_own_weights_along_the_particles_axis(count):
    old, new = clouds(4), clouds(count)
    before, after, table = old["equations"], new["equations"], np.arange(16.0).reshape(4, 4)
    before["cloud"]["ess"], before["cloud"]["log_weights"] = 2, [[0, -40, 0, -40], [-40, -40, -40, 0]]
    before["points"] = before["inner"]["sums"] = table
    before["by_chance"] = table[0]
    resample(old, new)
    for equation, ancestors in zip(after, (np.repeat([0, 2], count // 2), [3] * count), strict=True):
        assert (equation["points"] == table[ancestors]).all()
        assert (equation["inner"]["sums"] == table[:, ancestors]).all()
        assert (equation["by_chance"] == table[0]).all()
        assert np.exp(equation["cloud"]["log_weights"]) == pytest.approx(1 / count)
        assert equation["cloud"]["ess"] == count


@pytest.mark.parametrize(
    ("size", "kept", "weights"), [(8, range(5), [8, 0.3, 0.1, 4, 4]), (4, [0, 1, 3, 4], [8, 0.4, 4, 4])]
)
def test_paths_are_kept_if_they_fit_and_otherwise_resampled(size, kept, weights):
    old, new = (
        np.zeros((), layout_of({"count": "i8", "log_weights": ("f8", (n,)), "paths": ("i8", (n,))}))
        for n in (6, size)
    )
    old["count"], old["log_weights"], old["paths"] = 5, np.log([8, 0.3, 0.1, 4, 4, 99]), range(6)
    resample(old, new)
    assert new["paths"][: new["count"]].tolist() == list(kept)
    found = np.exp(new["log_weights"][: new["count"]])
    assert found / found.sum() == pytest.approx(np.array(weights) / sum(weights))


def test_the_store_and_its_export_follow_a_change_of_paths(tmp_path):
    config = '[http]\nenabled = false\n[[pipeline]]\nname = "{}"\nmodel = "trend"\ninput = "feed.csv"\n{}'
    for name, (pipeline, params) in {
        "a": ("p", ""),
        "b": ("p", "params.paths = 6"),
        "c": ("q", "params.paths = 9"),
    }.items():
        (tmp_path / f"{name}.toml").write_text(config.format(pipeline, params))
    (tmp_path / "feed.csv").write_text("key,value\n" + "".join(f"k,{i * 7 % 11}\n" for i in range(50)))
    driftline("run", tmp_path / "a.toml")
    driftline("state", "export", tmp_path / "b.toml", "-o", tmp_path / "keys.jsonl")
    assert json_lines((tmp_path / "keys.jsonl").read_text())[0]["observations"] == 50
    driftline("state", "import", tmp_path / "c.toml", tmp_path / "keys.jsonl")
    mixture = json.loads(driftline("state", "show", tmp_path / "c.toml", "k").stdout)["state"]["mixtures"][0]
    assert 1 <= mixture["count"] <= 6 and len(mixture["paths"]) == 9


def test_a_command_changes_what_a_running_keys_state_means_only_with_a_reset():
    task = restored(First(), stopped(First(), a=[1, 2]))
    command = {"driftline": "set", "params": {"unit": "ft"}}
    (letter,) = task.process(records_of([msgpack.packb(command)], 2, b"a")).dead_letters
    assert "params.unit: would change" in letter.problem.detail
    assert send(task, b"a", command | {"driftline": "reset"}, 5)[0]["total"] == 5
    assert send(task, b"new", command, 7)[0]["total"] == 7
