import json
import os
import pty
import re
import signal
import subprocess

import pytest

from driftline.models import model_names
from support.commands import COMMAND, driftline, json_lines, wait_for
from support.served import Client


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "flow.csv"
    path.write_text("year,volume\n1871,10\n1872,oops\n1873,13\n")
    return path


def test_filter_writes_estimates_and_reports_bad_rows(table):
    done = driftline(
        "filter", "level", table, "--map", "value=volume", "--set", "obs_var=4", "--set", "level_var=1"
    )
    first, last = json_lines(done.stdout)
    assert (first["key"], first["time"], first["loglik"]) == ("default", "1871-01-01T00:00:00Z", None)
    assert last["level"] == pytest.approx(10 + 3 * 5 / 9)
    assert "line 3: value should be a number, not 'oops'" in done.stderr


def test_a_terminal_gets_a_summary(table):
    ours, theirs = pty.openpty()
    subprocess.run([*COMMAND, "filter", "level", table, "--map", "value=volume"], stdout=theirs, check=True)
    os.close(theirs)
    assert "level: 2 observations of 1 key" in os.read(ours, 10_000).decode()
    os.close(ours)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["levl", "{}"], 2, "did you mean 'level'"),
        (["level", "{}"], 1, "its columns are 'year', 'volume'"),
        (["level", "{}.gone"], 1, "No such file"),
        (["level", "{}", "--set", "obs_vr=1"], 2, "did you mean 'obs_var'"),
        (["level", "{}", "--map", "value=year", "--time", "year", "--key", "nope"], 1, "no column 'nope'"),
    ],
)
def test_filter_mistakes_are_one_clear_line(table, arguments, status, words):
    (line,) = driftline("filter", *(a.format(table) for a in arguments), status=status).stderr.splitlines()
    assert words in line


def test_row_numbers_given_as_times_get_a_warning():
    rows = "time,inflation\n" + "".join(f"{t},2\n" for t in range(20))
    assert "within one `step` of 1q" in driftline("filter", "inflation", "-", input=rows).stderr
    assert "warning" not in driftline("filter", "inflation", "-", "--set", "step=1s", input=rows).stderr


def test_filter_will_not_write_over_its_input(tmp_path):
    (path := tmp_path / "x.jsonl").write_text('{"value": 1}\n')
    assert "would lose data" in driftline("filter", "level", path, "-o", path, status=2).stderr
    assert path.read_text() == '{"value": 1}\n'


def test_check_and_run_refuse_a_bad_config_alike(tmp_path):
    (path := tmp_path / "c.toml").write_text('[[pipeline]]\nname = "p"\nmodle = "level"\ninput = "-"\n')
    for command in ("check", "run"):
        assert "did you mean 'model'" in driftline(command, path, status=2).stderr


def test_models_are_listed_by_area_with_a_line_each():
    lines = driftline("models").stdout.splitlines()
    assert sorted(line.split()[0] for line in lines if line.startswith("  ")) == model_names()
    assert lines[lines.index("Health") + 1].split()[0] == "glucose"


def test_the_command_suggested_for_linear_runs_in_a_shell():
    """Those of the other models run with the reference page."""
    command = driftline("models", "linear").stdout.splitlines()[-1].removeprefix("Try: ")
    command = command.replace("driftline ", " ".join(COMMAND) + " ")
    assert len(subprocess.check_output(command, shell=True).splitlines()) == 1000


@pytest.mark.xdist_group("demo")
def test_the_demo_ends_by_itself_and_finds_the_spikes():
    shown = driftline("demo").stdout
    assert all(
        word in shown for word in ("SIMULATED", "high_volatility", "collapse", "urgent_low", " change ")
    )
    assert all(f"simulated-sensor-{i}  outlier" in shown for i in range(1, 5))


@pytest.mark.xdist_group("demo")
def test_the_watched_demo_serves_live_feeds_until_interrupted(tmp_path):
    command = [*COMMAND, "demo", "--watch", "--keep", str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            client = Client(
                next(found[0] for line in process.stdout if (found := re.search(r"http://\S+", line)))
            )
            history = "api/v1/pipelines/sensors/history?key=simulated-sensor-1"
            wait_for(lambda: len(json.load(client.request(history)).get("points", ())) > 2)
            assert all(each["panels"] for each in json.load(client.request("console/models")).values())
            process.send_signal(signal.SIGINT)
            assert process.wait(40) == 0
        finally:
            process.kill()
    assert {path.read_text() for path in tmp_path.glob("*.dead-letters.jsonl")} == {""}


def test_another_package_can_add_a_model(tmp_path):
    (info := tmp_path / "extra-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: extra\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[driftline.models]\nmine = extra:Mine\n")
    (tmp_path / "extra.py").write_text(
        "from driftline.models.general.level import Level\nclass Mine(Level):\n    name = 'mine'"
    )
    done = driftline(
        "filter", "mine", "-", input="value\n3\n", env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    assert json_lines(done.stdout)[0]["level"] == 3
