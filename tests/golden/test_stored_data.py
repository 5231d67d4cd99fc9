"""Data stored by any release must open in this one, with what it had learned. No golden file may change."""

import json
import lzma
import shutil
import sys

import msgpack
import numpy as np
import pytest

from driftline import Filter, StateError
from driftline.models import model_class
from driftline.runtime.state.schema import names_checksum
from driftline.runtime.state.snapshots import Checkpoint, Snapshot, seal, unseal
from golden import release
from golden.make import (
    HERE,
    MANIFEST,
    STORE_CONFIG,
    STORE_FEED,
    STORE_ROWS,
    STORED,
    checksums,
    next_estimate,
    todays_snapshot,
)
from support.commands import driftline, json_lines
from support.examples import EXAMPLES
from support.stored import records_of, restored

LAYOUTS = json.loads(lzma.decompress((HERE / "released-layouts.json.xz").read_bytes()))
PARTITIONS = msgpack.unpackb(lzma.decompress((HERE / "released-partitions.msgpack.xz").read_bytes()))


def forgotten(stored, estimate):
    """The outputs that contradict those of the release that stored the state.

    The yardstick is that release's own uncertainty, which neither a better model nor another processor's
    rounding comes near in a few steps: one posterior deviation, a factor of two in it, one nat of likelihood.
    """
    known = {name: value for name, value in stored.items() if isinstance(value, float)}
    lost = [name for name in known if estimate[name] is None]
    for name in known.keys() - lost:
        if (sd := known.get(f"{name}_sd")) and f"{name}_sd" not in lost:
            if (
                abs(estimate[name] - known[name]) > sd + 1e-6
                or abs(estimate[f"{name}_sd"] - 1.25 * sd) > 0.75 * sd + 1e-6
            ):
                lost.append(name)
        elif name == "loglik" and abs(estimate[name] - known[name]) > 1:
            lost.append(name)
    return lost


def test_stored_files_match_their_manifest():
    assert sorted(MANIFEST.read_text().splitlines()) == sorted(checksums())


def test_no_commit_since_the_release_has_changed_a_stored_file():
    patterns = [f"tests/golden/{pattern}" for pattern in STORED]
    history = ["log", "--no-renames", "--diff-filter=MD", "--name-only", f"{release.COMMIT}.."]
    assert release.git(*history, "--", *patterns).decode() == ""


@pytest.mark.parametrize("label", EXAMPLES)
def test_every_layout_has_a_golden_snapshot(label):
    assert todays_snapshot(label).exists(), "run `python -m golden.make` in tests/"


@pytest.mark.parametrize("path", sorted(HERE.glob("snapshot-*")), ids=lambda path: path.stem)
def test_a_stored_snapshot_carries_on(path):
    golden = msgpack.unpackb(path.read_bytes())
    estimate, stored = next_estimate(golden), golden["estimate"]
    assert estimate["time"] == stored["time"]
    assert not forgotten(stored, estimate)
    # A model with a short memory passes that from its prior, so it must also beat one that forgot.
    fresh = Filter(golden["model"], **golden["parameters"]).update(**golden["reading"])
    nearer = [
        1 if fresh[name] is None else np.sign(abs(fresh[name] - value) - abs(estimate[name] - value))
        for name, value in stored.items()
        if isinstance(value, float)
    ]
    assert sum(nearer) > 0


@pytest.mark.parametrize("label", PARTITIONS)
def test_a_partition_that_the_release_left_with_a_replay_carries_on(label):
    golden = PARTITIONS[label]
    model = model_class(golden["model"]).parse(golden["parameters"])
    latest = restored(model, golden["stopped"]).pipeline.table.latest[0]
    last = dict(zip(model.output_columns, latest["values"].tolist(), strict=True))
    saved = {name: value for name, value in golden["saved"].items() if isinstance(value, float)}
    assert latest["steps"] == 150
    assert saved.items() <= last.items()

    task = restored(model, golden["stopped"] + golden["killed"])
    assert (task.journal.replay_from, task.journal.next_offset) == (150, 160)
    task.replay(records_of(golden["input"][:-1], 150))
    (estimate,) = map(msgpack.unpackb, task.process(records_of(golden["input"][-1:], 160)).estimates.values)
    assert estimate["time"] == golden["estimate"]["time"]
    assert not forgotten(golden["estimate"], estimate)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_release_is_understood_under_any_settings(name):
    """Its layout, its last estimate, and the digest without which its replay would be refused."""
    for row in LAYOUTS[name]:
        model, values = model_class(name).parse(row["parameters"]), np.arange(float(len(row["outputs"])))
        snapshot = Snapshot("k", row["layout"], 0, 1, 0, 0, False, bytes(row["size"]), {})
        snapshot.estimate = names_checksum(row["outputs"]), 0, values.tobytes()
        checkpoint = Checkpoint(row["layout"], row["settings"], next_offset=2, replay_from=1, keys=1)
        table = restored(
            model, [(b"key/k", seal(snapshot)), (b"checkpoint", seal(checkpoint))]
        ).pipeline.table
        places = [model.output_columns.index(column) for column in row["outputs"]]
        assert table.latest["values"][0, places].tolist() == values.tolist(), row["parameters"]


def stopped_under(label, **changes):
    golden = PARTITIONS[label]
    return restored(model_class(golden["model"]).parse(golden["parameters"] | changes), golden["stopped"])


RESIZABLE = [
    (label, setting)
    for label, golden in PARTITIONS.items()
    for setting in ("particles", "paths")
    if setting in model_class(golden["model"]).model_fields
]


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize(("label", "setting"), RESIZABLE)
def test_the_releases_state_is_resampled_and_back(label, setting, factor):
    """Back again, so that the example's own kernel can carry on."""
    golden = PARTITIONS[label]
    model = model_class(golden["model"]).parse(golden["parameters"])
    resized = stopped_under(label, **{setting: int(factor * getattr(model, setting))})
    task = restored(model, resized.journal.changes(sys.maxsize))
    estimate = task.process(records_of(golden["input"][:1], 150)).estimates.values[0]
    expected = stopped_under(label).process(records_of(golden["input"][:1], 150)).estimates.values[0]
    assert not forgotten(msgpack.unpackb(expected), msgpack.unpackb(estimate))


@pytest.mark.parametrize(
    ("label", "changes", "named"),
    [
        ("factor_volatility-0", {"series": ["price_2", "price_1", "price_3"]}, "series"),
        ("tvp_var-0", {"lags": 3}, "lags"),
        ("yield_regimes-0", {"differenced": False}, "differenced"),
        ("volatility-0", {"learning": "storvik"}, "learning"),
        ("volatility-0", {"step": "1d", "particles": 64}, "step"),
        ("volatility-1", {"step": "1h"}, "step"),
        ("nonlinear-1", {"filter": "ukf"}, "filter"),
        ("trend-0", {"lag": 5}, "lag"),
    ],
)
def test_the_releases_state_is_refused_under_another_meaning(label, changes, named):
    with pytest.raises(StateError, match=f"put back .*`{named}`"):
        stopped_under(label, **changes)


def test_the_releases_state_takes_several_changes_at_once():
    task = stopped_under("volatility-0", particles=64, lag=3, stuck_after=50, persistence=0.9)
    assert task.pipeline.table.states["h"].shape[1] == 64
    assert "cannot show which" in task.journal.notices[0]
    for explained in ({"particles": 64}, {"particles": 64, "persistence": 0.9}):
        assert "cannot show which" not in str(stopped_under("volatility-0", **explained).journal.notices)


def test_the_first_checkpoint_gives_the_releases_snapshots_a_meaning():
    """A crash just after the upgrade leaves them beside a checkpoint of ours."""
    golden, task = PARTITIONS["volatility-0"], stopped_under("volatility-0")
    entries = golden["stopped"] + task.journal.changes()
    assert not unseal(dict(entries)[b"key/k"], Snapshot).meaning
    assert len(restored(task.pipeline.model, entries).pipeline.table) == 1
    with pytest.raises(StateError, match="`step`"):
        restored(model_class("volatility").parse({"step": "77.5s"}), entries)


def assert_carried_on(folder):
    driftline("run", folder / "c.toml")
    expected = json_lines(driftline("filter", "level", "-", input="".join(STORE_FEED)).stdout)[STORE_ROWS:]
    estimates = json_lines((folder / "golden.estimates.jsonl").read_text())
    assert [(row["key"], row["time"]) for row in estimates] == [(row["key"], row["time"]) for row in expected]
    assert not any(map(forgotten, expected, estimates))
    assert [alert["state"] for alert in json_lines((folder / "golden.alerts.jsonl").read_text())] == [
        "cleared"
    ]


@pytest.mark.parametrize("path", sorted(HERE.glob("store-*")), ids=lambda path: path.stem)
def test_a_stored_database_carries_on(path, tmp_path):
    shutil.copy(path, tmp_path / "driftline.db")
    (tmp_path / "c.toml").write_text(STORE_CONFIG)
    (tmp_path / "feed.csv").write_text("".join(STORE_FEED))
    assert_carried_on(tmp_path)


@pytest.mark.parametrize("path", sorted(HERE.glob("export-*")), ids=lambda path: path.stem)
def test_an_export_carries_on(path, tmp_path):
    (tmp_path / "c.toml").write_text(STORE_CONFIG)
    (tmp_path / "feed.csv").write_text("".join([STORE_FEED[0], *STORE_FEED[1 + STORE_ROWS :]]))
    driftline("state", "import", tmp_path / "c.toml", path)
    assert_carried_on(tmp_path)
