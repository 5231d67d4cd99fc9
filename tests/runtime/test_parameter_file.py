import json
import os
from pathlib import Path

import numpy as np
import pytest

from driftline import ConfigError, Filter, StateError, fit
from driftline.models.general.level import Level
from driftline.runtime.config.parameter_file import FORMAT_VERSION, ParameterFile, load_model
from support.commands import driftline, json_lines
from support.tasks import Partition

GOLDEN = Path(__file__).parent.parent / "golden"
STORED = {
    "version": 1,
    "model": "level",
    "params": {"obs_var": 4, "level_var": 1},
    "keys": {"a": {"obs_var": 9}},
}
VALUES = np.random.default_rng(0).normal(size=(2, 60)).cumsum(axis=1) + np.resize([1, -1, 0], 60)


def stored(folder, **changes):
    (path := folder / "p.json").write_text(json.dumps(STORED | changes))
    return path


def variances(live, key):
    estimate = live.update(1.0, key=key)
    return estimate["obs_var"], estimate["level_var"]


def test_a_released_file_still_loads():
    assert (GOLDEN / f"params-v{FORMAT_VERSION}.json").exists()
    live = Filter("level", params_file=GOLDEN / "params-v1.json")
    keys = json.loads((GOLDEN / "params-v1.json").read_text())["keys"]
    assert {key: variances(live, key) for key in "ab"} == {
        key: (own["obs_var"], own["level_var"]) for key, own in keys.items()
    }


def test_given_parameters_win_over_a_keys_own_which_win_over_the_shared(tmp_path):
    live = Filter("level", params_file=stored(tmp_path))
    assert [variances(live, key) for key in "ab"] == [(9, 1), (4, 1)]
    for live in (
        Filter("level", params_file=stored(tmp_path), obs_var=2),
        Filter(Level(obs_var=2), params_file=stored(tmp_path)),
    ):
        assert [variances(live, key) for key in "ab"] == [(2, 1), (2, 1)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_loads(tmp_path, encoding):
    (path := tmp_path / "p.json").write_text(json.dumps(STORED, indent=1), encoding, newline="\r\n")
    assert variances(Filter("level", params_file=path), "a") == (9, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2, "novelty": 1}, "version 2, which needs a newer Driftline"),
        ({"model": "bubble"}, "for the model 'bubble', not 'level'"),
        ({"parms": {}}, "unknown field `parms`"),
        ({"params": {"obs_var": -1}}, r"obs_var: should be greater .*p\.json"),
        ({"keys": {"a": {"obsvar": 1}}}, "key 'a': .*did you mean 'obs_var'"),
        ({"keys": {"a": {"step": "1m"}}}, "key 'a': .*cannot differ"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, changes, message):
    with pytest.raises(ConfigError, match=message):
        Filter("level", params_file=stored(tmp_path, **changes))


def test_no_part_of_a_file_passes_for_the_whole(tmp_path):
    whole = stored(tmp_path).read_bytes()
    for content in (*(whole[:size] for size in range(len(whole))), b"\xff\x00\x80", b"[" * 10**5, b"{}"):
        (path := tmp_path / "cut.json").write_bytes(content)
        with pytest.raises(ConfigError, match="is damaged"):
            ParameterFile.read(path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = stored(tmp_path).read_text()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ConfigError, match="No space"):
        ParameterFile(model="level").write(tmp_path / "p.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == [before]


def test_a_saved_fit_loads_exactly(tmp_path):
    found = fit("level", VALUES[0], params={"step": "90s"})
    found.save(tmp_path / "p.json")
    assert Level.parse(ParameterFile.read(tmp_path / "p.json").params) == Level.parse(found.params)


def test_keys_keep_their_parameters_through_crashes_and_commands(tmp_path):
    records = [(key, {"value": float(x)}) for x in VALUES[0, :6] for key in "ab"]
    records[4:4] = [("a", {"driftline": "set", "params": {"level_var": 7}})]
    records[9:9] = [("a", {"driftline": "reset", "params": {}})]
    steady, shaky = (Partition(params_file=str(stored(tmp_path))) for _ in range(2))
    steady.send(*records)
    for record in records:
        shaky.send(record).crash()
    assert shaky.estimates == steady.estimates
    own = [(each["obs_var"], each["level_var"]) for each in steady.estimates if each["key"] == "a"]
    assert own == [(9, 1)] * 2 + [(9, 7)] * 2 + [(9, 1)] * 2


def test_a_changed_file_needs_a_clean_stop_and_then_takes_effect(tmp_path):
    partition = (
        Partition(params_file=str(stored(tmp_path))).send(("a", {"value": 1})).send(("a", {"value": 2}))
    )
    stored(tmp_path, keys={"a": {"obs_var": 25}})
    with pytest.raises(StateError, match="changed after an unclean stop"):
        partition.crash()
    stored(tmp_path, report={"notes": ["a report is no change"]})
    partition.crash().commit(flush=10)
    stored(tmp_path, keys={"a": {"obs_var": 25}})
    assert partition.crash().send(("a", {"value": 3})).estimates[-1]["obs_var"] == 25


def test_fit_then_filter_and_run_from_the_command_line(tmp_path):
    feed, params = tmp_path / "feed.csv", tmp_path / "p.json"
    feed.write_text("key,value\n" + "".join(f"a,{a}\nb,{10 * b}\n" for a, b in VALUES.T) + "a,oops\n")
    done = driftline("fit", "level", feed, "--per-key", "-o", params)
    assert "Standard error" in done.stdout and "AIC" in done.stdout and "line 122" in done.stderr
    estimates = json_lines(driftline("filter", "level", feed, "--params", params).stdout)
    loglik = json.loads(params.read_text())["report"]["loglik"]
    assert sum(each["loglik"] or 0 for each in estimates) == pytest.approx(loglik)
    (tmp_path / "c.toml").write_text(
        '[http]\nenabled = false\n[[pipeline]]\nname = "p"\nmodel = "level"\ninput = "feed.csv"\n'
        'params_file = "p.json"\n'
    )
    driftline("run", tmp_path / "c.toml")
    assert json_lines((tmp_path / "p.estimates.jsonl").read_text()) == estimates
    cut_short = driftline("fit", "level", feed, "--iterations", 1, status=3)
    assert "NOT CONVERGED" in cut_short.stderr and not json.loads(cut_short.stdout)["report"]["converged"]


class Scripted(Level):
    code_settings = ("script",)
    script: str = ""


@pytest.mark.parametrize(
    ("stored", "complaint"),
    [
        ({"model": "mine.py:Mine"}, "holds parameters for the model 'mine.py:Mine'"),
        ({"params": {"script": "mine.py"}}, "`script` names code to run"),
        ({"keys": {"a": {"script": "mine.py"}}}, "`script` names code to run"),
    ],
)
def test_no_part_of_the_file_can_name_code(tmp_path, stored, complaint):
    (path := tmp_path / "p.json").write_text(json.dumps({"version": 1, "model": Scripted.name} | stored))
    with pytest.raises(ConfigError, match=complaint):
        load_model(Scripted, {}, path)
