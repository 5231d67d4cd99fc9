import os
import pty
import signal
import subprocess
import threading
from datetime import UTC, datetime

import numpy as np
import pytest

from driftline import compare, smooth
from driftline.models import create_model
from driftline.offline import simulate
from support.commands import COMMAND, by_key, driftline, json_lines
from support.kafka import read, read_raw

KNOWN = {"obs_var": 4.0, "level_var": 0.1}


@pytest.fixture(scope="module")
def feed(tmp_path_factory):
    path = tmp_path_factory.mktemp("feed") / "feed.jsonl"
    driftline("simulate", "level", "--keys", 2, "--steps", 150, "--truth", "-o", path)
    return path


def columns(path):
    rows = json_lines(path.read_text())
    return {name: [row[name] for row in rows] for name in rows[0]}


def test_simulated_truth_is_the_level_behind_the_readings(feed):
    expected, table = create_model("level", {}).simulate(150, np.random.default_rng(0)), columns(feed)
    assert table["key"][:3] == ["simulated-1", "simulated-2", "simulated-1"]
    assert table["true_level"][::2] == expected.truth["level"].tolist()
    assert table["value"][::2] == expected.readings["value"].tolist()


def test_smooth_says_what_level_learned_and_agrees_with_python(feed):
    done = driftline(
        "smooth", "level", "-", input=feed.read_text() + '{"key": "x", "time": 0, "value": "oops"}\n'
    )
    assert "smoothed at its final parameters:\n  simulated-1: obs_var=" in done.stderr
    assert "line 301: value should be a number" in done.stderr
    rows, expected = by_key(json_lines(done.stdout))["simulated-2"], smooth("level", columns(feed))
    assert [row["time"] for row in rows] == columns(feed)["time"][1::2]
    assert [row["level"] for row in rows] == expected["level"][1::2].tolist()


def test_level_candidates_carry_settings_or_a_file_with_each_keys_own(feed, tmp_path):
    (path := tmp_path / "p.json").write_text(
        '{"version": 1, "model": "level", "params": {"obs_var": 4, "level_var": 9},'
        ' "keys": {"simulated-1": {"level_var": 0.1}, "simulated-2": {"level_var": 0.1}}}'
    )
    candidates = {"level": {"model": "level"}, "level obs_var=4 level_var=0.1": {"model": "level"} | KNOWN}
    done = driftline("compare", "-", *candidates, f"level {path}", "--json", input=feed.read_text())
    *ours, from_file = json_lines(done.stdout)
    assert ours == compare(candidates, columns(feed))
    assert from_file["log_score"] == ours[1]["log_score"]
    first = json_lines(driftline("smooth", "level", feed, "--params", path).stdout)[0]
    assert first["level"] == smooth("level", columns(feed), **KNOWN)["level"][0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["smooth", "level", "{}"], "smoothed 2 keys"),
        (["compare", "{}", "level", "level obs_var=9"], "Gap to best"),
    ],
)
def test_a_terminal_gets_a_table_of_level_results(feed, arguments, words):
    ours, theirs = pty.openpty()
    subprocess.run([*COMMAND, *(each.format(feed) for each in arguments)], stdout=theirs, check=True)
    os.close(theirs)
    assert words in os.read(ours, 10_000).decode()
    os.close(ours)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["smooth", "level", "{}", "-o", "{}"], "would lose data"),
        (["compare", "{}", "level obs_var = 1"], "NAME=VALUE without spaces"),
        (["simulate", "level", "--rate", "0"], "--rate: should be from"),
        (["simulate", "level", "--brokers", "127.0.0.1:1"], "need a --topic"),
    ],
)
def test_mistakes_are_one_clear_line(feed, arguments, words):
    (line,) = driftline(*(each.format(feed) for each in arguments), status=2).stderr.splitlines()
    assert words in line


def test_pacing_is_open_loop(monkeypatch):
    now = [0.0]

    class Stop(threading.Event):
        def wait(self, timeout):
            now[0] += timeout

    monkeypatch.setattr(simulate.time, "monotonic", lambda: now[0])
    sent = []
    for batch in simulate.paced(({} for _ in range(12)), 4, Stop()):
        sent += [(now[0], datetime.fromisoformat(message["time"]).timestamp()) for message in batch]
        now[0] += len(sent) == 3  # the reader stalls for a second
    moments, times = np.array(sent).T
    assert moments.tolist() == [0, 0.25, 0.5, 1.5, 1.5, 1.5, 1.5, 1.75, 2, 2.25, 2.5, 2.75]
    np.testing.assert_allclose(np.diff(times), 0.25, atol=1e-5)


def test_simulate_sends_live_times_to_a_topic(broker, topic, feed):
    before = datetime.now(UTC)
    to_topic = ("--topic", topic, "--brokers", broker.address, "--partitions", 1)
    driftline("simulate", "level", "--keys", 2, "--steps", 150, "--rate", 1000, *to_topic)
    messages, expected = read(broker, topic, 300), columns(feed)
    assert [record.key().decode() for record in read_raw(broker, topic)] == expected["key"]
    assert [message["value"] for message in messages] == expected["value"]
    times = [datetime.fromisoformat(message["time"]) for message in messages]
    assert before < times[0] < times[-1] < datetime.now(UTC)
    assert (times[-1] - times[0]).total_seconds() == 0.299


def test_ctrl_c_ends_a_simulation_with_all_that_it_counted_delivered(broker, topic):
    to_topic = ("--topic", topic, "--brokers", broker.address)
    driftline("simulate", "level", "--steps", 1, *to_topic)
    command = [*COMMAND, "simulate", "level", "--steps", "10000", "--rate", "50", *to_topic]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            driftline("tail", topic, "--brokers", broker.address, "--follow", "--limit", 5)
            process.send_signal(signal.SIGINT)
            report = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == -signal.SIGINT
    assert report == f"Sent {len(read(broker, topic)) - 1:,} records to {topic}.\n"
