"""`driftline compile`, and using its kernels as a container does: with nowhere to write, and no home."""

import os
import shutil
import subprocess

import pytest

from driftline.cli.compile import compile_kernels
from driftline.models import model_names
from driftline.runtime.processing.pipeline import Pipeline
from support.commands import COMMAND, driftline, json_lines

pytestmark = pytest.mark.xdist_group("compile")

CONFIG = '[http]\nport = 0\n[[pipeline]]\nname = "p"\nmodel = "level"\ninput = "-"\nestimates = "-"\n'
# In a mount namespace of its own, so that nothing changes for any other process. Only $0 stays writable.
SEAL = """set -e
mount --bind "$0" "$0"
for folder in / /tmp /var/tmp /dev/shm "$NUMBA_CACHE_DIR" "$PWD"; do
    mount -o remount,bind,ro "$(findmnt --noheadings --first-only --output TARGET --target "$folder")"
done
test ! -w "$NUMBA_CACHE_DIR"
exec "$@"
"""


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """The environment of an image, with its kernels compiled for a baseline CPU."""
    folder = tmp_path_factory.mktemp("image")
    (folder / "c.toml").write_text(CONFIG)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    environment |= {"HOME": "/nonexistent", "NUMBA_CACHE_DIR": str(folder / "kernels")}
    environment |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert "p: ready" in driftline("compile", folder / "c.toml", env=environment).stdout
    return environment


@pytest.fixture
def sealed(image, tmp_path, unavailable):
    """Runs a command on the config, with every other folder read-only."""
    (tmp_path / "c.toml").write_text(CONFIG)

    def run(*command, **variables):
        return subprocess.run(
            ["unshare", "--mount", "--map-root-user", "sh", "-c", SEAL, tmp_path, *command],
            input='{"key": "a", "value": 1}\n',
            env=image | variables,
            capture_output=True,
            text=True,
            timeout=240,
        )

    if not shutil.which("unshare"):
        unavailable("unshare is not installed")
    if (trial := run("true")).returncode:
        unavailable(f"cannot make a read-only mount namespace: {trial.stderr}")
    return lambda command, **variables: run(*COMMAND, command, tmp_path / "c.toml", **variables)


def test_the_daemon_loads_kernels_from_a_read_only_cache(sealed):
    done = sealed("run", NUMBA_DEBUG_CACHE="1")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("[cache] data loaded") == 3  # the model, its recent times, and the alert rules
    assert '"key":"a"' in done.stdout
    assert {line["level"] for line in json_lines(done.stderr)} == {"info"}


def test_for_another_cpu_the_daemon_compiles_again_and_says_so(sealed):
    done = sealed("run", NUMBA_CPU_NAME="")
    assert done.returncode == 0, done.stderr
    assert [estimate["key"] for estimate in json_lines(done.stdout)] == ["a"]
    assert any("compiled but cannot be kept" in line["event"] for line in json_lines(done.stderr))


def test_compile_fails_if_it_cannot_keep_a_kernel(sealed):
    done = sealed("compile", NUMBA_CPU_NAME="")
    assert done.returncode == 1
    assert "Read-only file system; set NUMBA_CACHE_DIR" in done.stderr


def test_compile_fails_without_a_cache_folder(tmp_path):
    (tmp_path / "file").touch()
    done = driftline("compile", status=1, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file/cache")})
    assert "no folder to keep kernels in" in done.stderr


def test_without_a_config_each_model_is_compiled_or_said_to_be_skipped(monkeypatch, capsys):
    compiled = []
    monkeypatch.setattr(Pipeline, "compile", lambda self: compiled.append(self.model.name))
    compile_kernels()
    skipped = [line.split(":")[0] for line in capsys.readouterr().out.splitlines() if "skipped" in line]
    assert {"level", "volatility"} <= set(compiled) and "linear" in skipped
    assert sorted(compiled + skipped) == model_names()
