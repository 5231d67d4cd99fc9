"""Keys, readings and tokens stay out of logs and metrics."""

import json
import socket
import subprocess
import sys

import pytest

from support.commands import Daemon, driftline, json_lines

KEY, READING = "patient-Zed", "73519"


def write_config(folder, file, more=""):
    (folder / "token").write_text("open-sesame")
    (folder / "c.toml").write_text(
        'http = { port = 0, token.file = "token" }\ndaemon.log_level = "debug"\n'
        f'[[pipeline]]\nname = "p"\nmodel = "level"\ninput = "{file}"\n{more}\n'
    )
    return folder / "c.toml"


def events(lines):
    return str([line | {"timestamp": "", "port": ""} for line in lines])


def test_a_daemon_with_alerts_and_rejections_shows_none(tmp_path):
    rows = [{"key": KEY, "time": time, "value": int(READING)} for time in (10, 20, 5)]
    rows += [
        {"key": KEY, "time": 30, "value": f"{READING} mg"},
        {"key": KEY, "time": f"at {READING}", "value": 1},
        {"key": KEY, "time": 40, "driftline": "set", "params": {KEY: READING}},
    ]
    (tmp_path / "in.jsonl").write_text("".join(f"{json.dumps(x)}\n" for x in rows) + f'{{"{KEY}\n')
    rule = 'follow = true\nrules.high = { output = "level", above = 1, warmup = 0 }'
    with Daemon(write_config(tmp_path, "in.jsonl", rule)) as daemon:
        daemon.wait_records(7)
        assert daemon.metric("records_rejected_total") == 5
        assert daemon.metric("alerts_total", type="high") == 1
        assert daemon.get(f"/keys/{KEY}")[0] == 401
        assert daemon.get(f"/keys/{KEY}", {"Authorization": "Bearer open-sesame"})[0] == 404
        # The server's own error for a malformed header quotes it.
        with socket.create_connection(("127.0.0.1", daemon.logged("serving HTTP")[0]["port"])) as client:
            client.sendall(b"GET / HTTP/1.1\r\nAuthorization : Bearer open-sesame\r\n\r\n")
            assert b" 400 " in client.recv(4096)
        labels = [line.rpartition(" ")[0] for line in daemon.get("/metrics")[1].splitlines()]
        assert daemon.stop() == 0
        shown = str(labels) + events(daemon.logs())
    assert KEY in (tmp_path / "p.alerts.jsonl").read_text()
    for private in (KEY, READING, "open-sesame"):
        assert private not in shown


@pytest.mark.parametrize("more", ["", 'map.value = "glucose"', 'wide = "value"'])
def test_a_first_row_that_is_no_header_is_not_logged(tmp_path, more):
    (tmp_path / "in.csv").write_text(f"{KEY},{KEY},{READING}\n")
    lines = json_lines(driftline("run", write_config(tmp_path, "in.csv", more), status=1).stderr)
    assert "column" in events(lines)
    assert KEY not in events(lines) and READING not in events(lines)


def test_an_unexpected_exception_is_logged_without_its_text():
    program = """
import logging, sys, structlog
from driftline.service.logs import configure_logging
configure_logging("debug")
def look_up(key):
    try:
        {}[key]
    except KeyError:
        float(key)
try:
    look_up(sys.argv[1])
except ValueError:
    structlog.get_logger("driftline").exception("ours")
    logging.getLogger("library").exception("theirs")
"""
    logged = subprocess.run([sys.executable, "-c", program, KEY], capture_output=True, text=True).stderr
    assert KEY not in logged
    assert [line["event"] for line in json_lines(logged)] == ["ours", "theirs"]
    for line in json_lines(logged):
        assert all(word in line["exception"] for word in ("look_up", "KeyError", "ValueError"))
