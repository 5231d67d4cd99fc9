"""The daemon on the embedded connector."""

import json
import subprocess
import time

import pytest

from support.commands import Daemon, driftline, json_lines

RULE = "rules.outlier.above = 2"


def config(folder, source="feed.jsonl", more=""):
    path = folder / "driftline.toml"
    path.write_text(
        f'[http]\nport = 0\n[local]\ncommit_interval = "10ms"\n'
        f'[[pipeline]]\nname = "p"\nmodel = "level"\ninput = "{source}"\n{RULE}\n{more}\n'
    )
    return path


def append(path, text):
    with path.open("a") as file:
        file.write(text)


@pytest.fixture(scope="module")
def feed(tmp_path_factory):
    """Input lines, and the estimates and alerts that `driftline filter` makes of them."""
    alerts = tmp_path_factory.mktemp("expected") / "alerts.jsonl"
    text = driftline("simulate", "level", "--keys", 3, "--steps", 300).stdout
    estimates = driftline(
        "filter", "level", "-", "--rule", "outlier.above=2", "--alerts", alerts, input=text
    ).stdout
    assert alerts.read_text()
    return text.splitlines(keepends=True), (estimates, alerts.read_text())


def published(folder):
    return (folder / "p.estimates.jsonl").read_text(), (folder / "p.alerts.jsonl").read_text()


def test_a_file_is_filtered_once_and_resumed_when_it_grows(tmp_path, feed):
    lines, expected = feed
    for part in (lines[:400], [], lines[400:]):
        append(tmp_path / "feed.jsonl", "".join(part))
        driftline("run", config(tmp_path))
    assert published(tmp_path) == expected


def test_a_followed_file_survives_half_lines_kill_and_rotation(tmp_path, feed):
    lines, expected = feed
    source, path = tmp_path / "feed.jsonl", config(tmp_path, more="follow = true")
    source.write_text("".join(lines[:300]) + lines[300][:20])
    with Daemon(path) as daemon:
        daemon.wait_records(300)
        assert "another process" in driftline("run", path, status=1).stderr
    append(tmp_path / "p.estimates.jsonl", '{"written after the last commit')
    with Daemon(path) as daemon:
        append(source, lines[300][20:] + "".join(lines[301:600]))
        daemon.wait_records(300)
        source.rename(tmp_path / "old.jsonl")
        source.write_text("".join(lines[600:]))
        daemon.wait_records(600)
        assert [daemon.get(path)[0] for path in ("/healthz", "/readyz")] == [200, 200]
        assert daemon.metric("keys") == 3
        assert daemon.stop() == 0
    assert published(tmp_path) == expected


def test_standard_input_continues_from_stored_state(tmp_path, feed):
    lines, expected = feed
    with Daemon(config(tmp_path, "-"), stdin=subprocess.PIPE) as daemon:
        daemon.process.stdin.write("".join(lines[:100]).encode())
        daemon.process.stdin.flush()
        daemon.wait_records(100)
        assert daemon.stop() == 0
    driftline("run", config(tmp_path, "-"), input="".join(lines[100:]))
    assert published(tmp_path) == expected


def test_bad_rows_keep_their_bytes_and_line(tmp_path):
    (tmp_path / "feed.csv").write_bytes(b"key,value\nsecret,1\nsecret,ten\n\xff,3\nsecret,2\n")
    logs = driftline("run", config(tmp_path, "feed.csv")).stderr
    first, second = json_lines((tmp_path / "p.dead-letters.jsonl").read_text())
    assert (first["line"], first["reason"], first["original"]) == (3, "bad_value", "secret,ten")
    assert (second["line"], second["reason"], second["original_base64"]) == (4, "bad_key", "/ywz")
    assert len(published(tmp_path)[0].splitlines()) == 2
    assert json_lines(logs) and "secret" not in logs


def test_a_rewritten_file_or_a_new_model_stops_with_the_way_out(tmp_path, feed):
    (tmp_path / "feed.jsonl").write_text("".join(feed[0][:10]))
    driftline("run", config(tmp_path))
    fixed = "params = {obs_var = 1, level_var = 1}"
    assert "give the pipeline a new name" in driftline("run", config(tmp_path, more=fixed), status=1).stderr
    (tmp_path / "feed.jsonl").write_text("".join(feed[0][5:20]))
    assert "no longer begins with the 10 rows" in driftline("run", config(tmp_path), status=1).stderr


def test_a_followed_file_raises_silence_and_releases_its_window(tmp_path):
    (tmp_path / "feed.csv").write_text("time,value\n2,1\n1,2\n")
    more = 'follow = true\nsilent_after = "500ms"\nreorder_window = "1s"'
    with Daemon(config(tmp_path, "feed.csv", more)) as daemon:
        daemon.wait(lambda: daemon.metric("records_out_total") == 2)
        assert daemon.metric("alerts_total", type="silent", state="raised") == 1
    assert [each["time"][-2] for each in json_lines(published(tmp_path)[0])] == ["1", "2"]


def test_kill_at_any_moment_gives_the_same_files(tmp_path):
    driftline("simulate", "level", "--keys", 50, "--steps", 3000, "-o", tmp_path / "feed.jsonl")
    alerts = tmp_path / "expected.jsonl"
    estimates = driftline(
        "filter", "level", tmp_path / "feed.jsonl", "--rule", "outlier.above=2", "--alerts", alerts
    )
    for pause in (0.05, 0.2, 0.3, 0.4):
        with Daemon(config(tmp_path)) as daemon:
            daemon.wait(lambda: daemon.logged("partition live"))
            time.sleep(pause)
    driftline("run", config(tmp_path))
    assert published(tmp_path) == (estimates.stdout, alerts.read_text())


def test_state_moves_between_pipelines(tmp_path, feed):
    lines, (estimates, _) = feed
    for name, part in (("old", lines[:450]), ("new", lines[450:])):
        (tmp_path / name).mkdir()
        (tmp_path / name / "feed.jsonl").write_text("".join(part))
    old, new, exported = config(tmp_path / "old"), config(tmp_path / "new"), tmp_path / "keys.jsonl"
    driftline("run", old)
    assert [each["observations"] for each in json_lines(driftline("state", "list", old).stdout)] == [150] * 3
    assert json.loads(driftline("state", "show", old, "simulated-2").stdout)["state"]["seen"] == 1
    driftline("state", "export", old, "-o", exported)
    (tmp_path / "bad.jsonl").write_text(exported.read_text() + "{}\n")
    assert "line 4" in driftline("state", "import", new, tmp_path / "bad.jsonl", status=1).stderr
    driftline("state", "import", new, exported)
    driftline("run", new)
    assert published(tmp_path / "old")[0] + published(tmp_path / "new")[0] == estimates


def test_workers_need_kafka(tmp_path):
    assert "cannot be shared" in driftline("run", config(tmp_path, "-"), "--workers", 2, status=2).stderr


def test_a_clean_stop_loses_no_line_taken_from_a_busy_pipe(tmp_path):
    lines = "".join(f'{{"time": {i}, "value": {i % 7}}}\n' for i in range(400_000))
    (tmp_path / "feed.jsonl").write_text(lines)
    with subprocess.Popen(["cat", tmp_path / "feed.jsonl"], stdout=subprocess.PIPE) as cat:
        with Daemon(config(tmp_path, "-"), stdin=cat.stdout) as daemon:
            daemon.wait_records(1)
            assert daemon.stop() == 0
        unread = cat.stdout.read().decode()
    taken = published(tmp_path)[0].count("\n")
    assert unread
    assert unread == "".join(lines.splitlines(keepends=True)[taken:])
