"""Data stored by any release must open in this one. Never regenerate a golden file to pass."""

import shutil

import msgpack
import pytest

from driftline import Filter
from driftline.runtime.state.snapshots import FORMAT_VERSION
from golden.make import HERE, STORE_CONFIG, STORE_FEED, STORE_ROWS
from support.commands import driftline, json_lines
from support.examples import EXAMPLES


@pytest.mark.parametrize("label", EXAMPLES)
def test_every_model_has_a_golden_snapshot(label):
    assert (HERE / f"snapshot-v{FORMAT_VERSION}-{label}.msgpack").exists(), (
        "run `python -m golden.make` in tests/"
    )


@pytest.mark.parametrize("path", sorted(HERE.glob("snapshot-*")), ids=lambda path: path.stem)
def test_a_stored_snapshot_carries_on(path):
    golden = msgpack.unpackb(path.read_bytes())
    live = Filter(golden["model"], **golden["parameters"])
    live.restore(golden["snapshot"])
    estimate = live.update(**golden["reading"])
    # Another processor rounds float32 sums differently, which can move a resampled particle.
    for name, stored in golden["estimate"].items():
        close = pytest.approx(stored, rel=0.02, abs=1e-4) if isinstance(stored, float) else stored
        assert estimate[name] == close, name


@pytest.mark.parametrize("path", sorted(HERE.glob("store-*")), ids=lambda path: path.stem)
def test_a_stored_database_carries_on(path, tmp_path):
    shutil.copy(path, tmp_path / "driftline.db")
    (tmp_path / "c.toml").write_text(STORE_CONFIG)
    (tmp_path / "feed.csv").write_text("".join(STORE_FEED))
    driftline("run", tmp_path / "c.toml")
    expected = json_lines(driftline("filter", "level", tmp_path / "feed.csv").stdout)[STORE_ROWS:]
    assert json_lines((tmp_path / "golden.estimates.jsonl").read_text()) == [
        pytest.approx(row) for row in expected
    ]
    assert [alert["state"] for alert in json_lines((tmp_path / "golden.alerts.jsonl").read_text())] == [
        "cleared"
    ]
