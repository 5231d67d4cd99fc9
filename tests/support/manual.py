"""Following a page of the manual as a reader would: save its files, and type its commands in order."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from driftline.cli.main import app
from driftline.models import create_model
from driftline_connectors.kafka.broker import free_port
from support.commands import wait_for

IN_THE_BACKGROUND = "# in its own terminal"
# These install software, need root or Docker, or are this test run itself.
NOT_RUN = ("docker ", "sudo ", "pip install ", "scripts/demo", "scripts/test")
# The other commands run in this process, where they share its compiled kernels.
NEEDS_A_PROCESS = re.compile(r"curl |driftline (run|kafka|produce|tail) |.* --topic ")


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(text):
    lines = (line for block in blocks(text, "sh") for line in block.replace("\\\n", " ").splitlines())
    return [line for line in lines if line and not line.startswith(("#", *NOT_RUN))]


def _simulated(model, steps, **parameters):
    return create_model(model, parameters).simulate(steps, np.random.default_rng(0)).readings


def _dated(spacing, **columns):
    table = pd.DataFrame(columns)
    return table.assign(date=pd.date_range("2006-01-01", periods=len(table), freq=spacing))


# Made-up stand-ins for the reader's own data.
READERS_FILES = {
    "nile.csv": lambda: pd.DataFrame(
        {"year": range(1871, 1971), "volume": _simulated("level", 100)["value"]}
    ),
    "sp500.csv": lambda: _dated("B", close=_simulated("volatility", 300)["price"]),
    "stocks.csv": lambda: _dated("W", **dict.fromkeys(("KO", "GE"), _simulated("volatility", 300)["price"])),
    "quarterly.csv": lambda: _dated("QS", cpi=100, **_simulated("bubble", 60)),
    "monthly.csv": lambda: _dated("MS", **_simulated("bubble", 60, step="1mo")),
    "trace.csv": lambda: _dated("5min", glucose=_simulated("glucose", 100)["glucose"]),
}


class Reader(contextlib.ExitStack):
    """Works in the current folder, with free ports in place of Kafka's and the daemon's usual ones."""

    def __init__(self, text):
        super().__init__()
        self.http_port = free_port()
        self.text = text.replace("9092", str(free_port())).replace("9464", str(self.http_port))
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self._shell = {"shell": True, "env": os.environ | {"PATH": path, "no_proxy": "*"}}

    def save_files(self):
        """A block whose first line is `# NAME` is a file."""
        for content, name in re.findall(r"```\w+\n(# (\w+\.\w+)\n.*?)```", self.text, re.DOTALL):
            http = f"[http]\nport = {self.http_port}\n" if name.endswith(".toml") else ""
            Path(name).write_text(content + http)
        for name, table in READERS_FILES.items():
            if name in self.text:
                table().to_csv(name, index=False)

    def type(self, command):
        """Returns what it printed. Fails unless it succeeds."""
        print("$", command)
        if command.endswith(IN_THE_BACKGROUND):
            return self._start(command)
        if NEEDS_A_PROCESS.match(command):
            strict = command.replace("curl ", "curl --fail --silent --show-error ")
            return subprocess.check_output(strict, timeout=120, text=True, **self._shell)
        printed = ""
        for stage in command.split(" | "):
            printed = _in_this_process(shlex.split(stage, comments=True), printed)
        return printed

    def _start(self, command):
        process = subprocess.Popen(f"exec {command}", stdout=subprocess.PIPE, text=True, **self._shell)
        self.enter_context(process)
        self.callback(process.terminate)
        if command.startswith("driftline kafka"):
            assert "Kafka is ready" in process.stdout.readline()
        else:
            wait_for(lambda: process.poll() is not None or self._daemon_is_ready())
            assert process.poll() is None
        return ""

    def _daemon_is_ready(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with contextlib.suppress(urllib.error.URLError):
            return opener.open(f"http://127.0.0.1:{self.http_port}/readyz", timeout=30).status == 200


def _in_this_process(words, piped):
    assert words[0] == "driftline", words
    with tempfile.TemporaryFile("w+") as given, tempfile.TemporaryFile("w+") as printed:
        given.write(piped)
        given.seek(0)
        with mock.patch.multiple(sys, stdin=given, stdout=printed):
            assert not app(words[1:], standalone_mode=False)
        printed.seek(0)
        return printed.read()
