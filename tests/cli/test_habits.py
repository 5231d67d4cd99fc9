"""What a Unix user expects of any command."""

import os
import signal
import subprocess
import sys
from subprocess import PIPE

import pyarrow.parquet
import pytest
import typer
from typer.testing import CliRunner

from driftline.cli.main import app
from support.commands import COMMAND, driftline

KNOWN = ["--set", "obs_var=1", "--set", "level_var=1"]


def every_command(command, path=()):
    yield path
    for name, child in getattr(command, "commands", {}).items():
        yield from every_command(child, (*path, name))


@pytest.mark.parametrize("path", list(every_command(typer.main.get_command(app))), ids=" ".join)
def test_help_gives_an_example(path):
    lines = CliRunner().invoke(app, [*path, "--help"]).output.splitlines()
    assert any(line.strip().startswith(" ".join(["driftline", *path])) for line in lines)


def test_help_imports_nothing_heavy():
    program = "import sys, driftline.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numpy", "numba", "pydantic", "pyarrow", "matplotlib", "aiohttp", "aiokafka"} & set(loaded)


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["models", "level"], ["simulate", "level"]])
def test_a_closed_pipe_ends_a_command_quietly(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *arguments], stdout=writer, stderr=PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (-signal.SIGPIPE, "")


def test_ctrl_c_is_quiet_and_leaves_a_readable_table(tmp_path):
    rule = ["--rule", "outlier.output=level", "--rule", "outlier.above=1", "--rule", "outlier.warmup=0"]
    command = [*COMMAND, "filter", "level", "-", *KNOWN, *rule, "--alerts", "-", "-o", tmp_path / "x.parquet"]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE, text=True) as process:
        print('{"value": 7}', file=process.stdin, flush=True)
        assert "raised" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == -signal.SIGINT
        assert all(line.startswith("Compiling") for line in process.stderr)
    assert pyarrow.parquet.read_table(tmp_path / "x.parquet")["level"].to_pylist() == [7]


def test_only_a_real_compilation_is_announced(tmp_path):
    (info := tmp_path / "extra-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: extra\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[driftline.models]\nidle = extra:Idle\n")
    (tmp_path / "extra.py").write_text(
        f"# {tmp_path} {os.getpid()}\n"
        "from driftline.declare import Kernel, kernel\n"
        "from driftline.models.general.level import Level\n"
        "@kernel\n"
        "def step(c, state, work, reading, tick, out): return 0\n"
        "class Idle(Level):\n"
        "    def kernel(self): return Kernel(step, {'unused': 0.0}, {'unused': 'f8'})\n"
    )
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    options = {"input": "value\n3\n", "env": os.environ | {"PYTHONPATH": path}}
    first, second = (driftline("filter", "idle", "-", **options) for _ in range(2))
    assert first.stderr.count("Compiling") == 1 and second.stderr == ""
    assert first.stdout == second.stdout
