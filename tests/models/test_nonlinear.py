"""A user's file: loading it, mistakes in it, and keeping the input from choosing what runs."""

import json

import msgpack
import msgspec
import numpy as np
import pytest

from driftline import Filter
from driftline.errors import ConfigError, StateError
from driftline.formats.records import Records
from driftline.models.custom.nonlinear import PENDULUM
from driftline.models.custom.nonlinear.functions import Functions
from driftline.runtime.config.plan import load_config
from driftline.runtime.processing.task import Task
from driftline.runtime.state.snapshots import Snapshot, seal, unseal
from support.commands import driftline, json_lines

SOURCE = """import math
def transition(x, p):
    return halved(x[0]), p.keep * x[1]
def transition_sd(x):
    return 1
def observation(x):
    if x[0] > 1000:
        raise ValueError("off the scale")
    return x
def observation_sd(x):
    return 1.0
def halved(value):
    return value / 2
"""
SETTINGS = {"parameters": {"keep": 1}, "initial_mean": [8, 8], "initial_sd": 1}
CONFIG = """[http]
enabled = false
[[pipeline]]
name = "p"
model = "nonlinear"
input = "feed.csv"
params = { functions = "model.py", parameters = { keep = 1 }, initial_mean = [8, 8], initial_sd = 1 }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nonlinear")
    (folder / "model.py").write_text(SOURCE)
    (folder / "c.toml").write_text(CONFIG)
    (folder / "feed.csv").write_text("value_1,value_2\n7,9\n4,\n1,8\n")
    return folder


def task_for(config):
    (plan,) = load_config(config).plans
    return Task(plan, plan.config.fields, "msgpack", "json")


def send(task, *messages):
    return task.process(
        Records([b"k"] * len(messages), list(map(msgpack.packb, messages)), range(len(messages)))
    )


def test_the_daemon_finds_the_file_beside_its_config_and_agrees_with_the_api(folder):
    driftline("run", folder / "c.toml")
    rows = json_lines((folder / "p.estimates.jsonl").read_text())
    live = Filter("nonlinear", functions=folder / "model.py", **SETTINGS)
    result = live.run({"value_1": [7, 4, 1], "value_2": [9, np.nan, 8]})
    assert [row["state_1"] for row in rows] == result["state_1"].tolist()


def test_an_edit_takes_effect_and_changes_the_fingerprint(folder):
    before = task_for(folder / "c.toml")
    try:
        (folder / "model.py").write_text(SOURCE.replace("value / 2", "value / 4"))
        after = task_for(folder / "c.toml")
    finally:
        (folder / "model.py").write_text(SOURCE)
    for task, expected in ((before, 4), (after, 2)):
        last = send(task, {"value_1": None}, {"value_1": None}).estimates.values[-1]
        assert json.loads(last)["state_1"] == pytest.approx(expected)
    assert (
        after.journal._settings != before.journal._settings == task_for(folder / "c.toml").journal._settings
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return x\n", "return x +\n", "line 9: invalid syntax"),
        ("import math", "import maths", "line 1: ModuleNotFoundError"),
        ("def observation_sd", "def noise", "should define observation_sd"),
        ("p.keep", "p.kept", "line 3, in transition: AttributeError: .*kept"),
        ("value / 2", "value / 0", "line 13, in transition: ZeroDivisionError"),
        ("halved(x[0]), ", "", "in transition: returns 1 numbers, but should return 2, like initial_mean"),
        ("return x\n", "return list(x)\n", "in observation: should return a number or a tuple"),
        ("transition_sd(x)", "transition_sd()", r"in transition_sd: should take \(x, p, t\)"),
        ("return 1.0", "return 0", "in observation_sd: gives 0"),
        ("value / 2", "eval('value')", "line 13, in transition: cannot be compiled: .*eval"),
        ("return halved", "if x[0] > 0: return halved", "in transition: .* on every path"),
    ],
)
def test_a_mistake_names_the_file_the_function_and_the_cause(tmp_path, old, new, message):
    (tmp_path / "model.py").write_text(SOURCE.replace(old, new))
    (tmp_path / "c.toml").write_text(CONFIG)
    with pytest.raises(ConfigError, match=rf"model\.py.*{message}"):
        load_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"filter": "grid"}, "the grid holds one state, not 2"),
        ({"functions": "pendulum.txt"}, "should be a .py file"),
        ({"functions": "absent.py"}, "cannot read absent.py"),
        ({"functions": {"transitoin": abs}}, "did you mean 'transition'"),
        ({"initial_sd": [1, 2, 3]}, "initial_sd: should have 2 numbers"),
        ({"parameters": {"lambda": 1}}, "'lambda' should be a name"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ConfigError, match=message):
        Filter("nonlinear", **PENDULUM | change)


@pytest.mark.parametrize("method", ["ukf", "bootstrap"])
def test_a_function_that_raises_restarts_only_its_key(folder, method):
    settings = SETTINGS | {"functions": folder / "model.py", "filter": method, "particles": 256}
    live = Filter("nonlinear", **settings)
    pipeline = live._pipeline
    (row,) = pipeline.table.rows_for(["bad"])
    pipeline.set_parameters(row, {"initial_mean": [1e6, 0]})
    result = live.run({"key": ["bad", "good"] * 2, "value_1": [8.0] * 4})
    assert np.isfinite(result["state_1"]).tolist() == [False, True] * 2
    pipeline.set_parameters(row, {})
    assert live.update(key="bad", value_1=8)["state_1"] == pytest.approx(8, abs=0.2)


def test_a_reading_without_variance_has_no_loglik():
    blind = PENDULUM["parameters"] | {"blur": 1e-200}
    live = Filter("nonlinear", **PENDULUM | {"parameters": blind, "initial_sd": 0, "filter": "ekf"})
    assert live.update([0.8, -0.5])["loglik"] is None


def test_a_parameter_file_cannot_name_the_functions(tmp_path):
    (tmp_path / "other.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    stored = {"version": 1, "model": "nonlinear", "params": SETTINGS | {"functions": "other.py"}}
    (tmp_path / "p.json").write_text(json.dumps(stored))
    (tmp_path / "c.toml").write_text(CONFIG.split("params =")[0] + 'params_file = "p.json"')
    with pytest.raises(ConfigError, match="`functions` names code to run"):
        load_config(tmp_path / "c.toml")
    assert not (tmp_path / "ran").exists()


def test_a_key_can_have_its_own_numbers(folder):
    command = {"driftline": "set", "params": {"parameters": {"keep": 0.25}}}
    outputs = send(task_for(folder / "c.toml"), command, {"value_1": None}, {"value_1": None})
    assert json.loads(outputs.estimates.values[-1])["state_2"] == pytest.approx(2)


@pytest.mark.parametrize(
    "own",
    [
        {"functions": "other.py"},
        {"functions": "pendulum"},
        {"parameters": {"new": 1}},
        {"parameters": "other.py"},
        {"initial_mean": [1, 2, 3], "initial_sd": 1},
        {"filter": "bootstrap"},
    ],
    ids=str,
)
def test_no_command_or_snapshot_can_load_a_file_or_run_python(folder, tmp_path, monkeypatch, own):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.py").write_text(f"open('ran', 'w').close()\n{SOURCE}")
    task, live = task_for(folder / "c.toml"), Filter("nonlinear", functions=folder / "model.py", **SETTINGS)
    live.update(value_1=1)
    snapshot = unseal(msgspec.msgpack.decode(live.snapshot())[0], Snapshot)
    snapshot.parameters = own
    with monkeypatch.context() as patch:
        patch.setattr(Functions, "call", lambda *_: pytest.fail("a function ran"))
        outputs = send(task, *({"driftline": verb, "params": own} for verb in ("set", "reset")))
        assert [letter.problem.reason for letter in outputs.dead_letters] == ["bad_control"] * 2
        with pytest.raises(StateError, match="own parameters no longer fit"):
            live.restore(msgspec.msgpack.encode([seal(snapshot)]))
    assert not (tmp_path / "ran").exists()
