"""The built wheel, installed where it borrows the dependencies but cannot see the checkout."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from numba.core.caching import UserProvidedCacheLocator

from driftline.numerics.jit import cache_folder
from support import commands
from support.commands import Daemon, driftline, json_lines

ROOT = Path(__file__).parents[2]
PACKAGES = (ROOT / "engine/driftline", ROOT / "connectors/driftline_connectors")
CONFIG = """
[http]
port = 0

[[pipeline]]
name = "p"
model = "level"
input = "feed.csv"
follow = true
params = { obs_var = 1, level_var = 1 }
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True
    )
    install = ["install", "--quiet", "--no-deps", "--no-index", "--no-compile", "--target", folder / "site"]
    subprocess.run([sys.executable, "-m", "pip", *install, *folder.glob("*.whl")], check=True)
    return folder / "site"


@pytest.fixture
def elsewhere(installed, tmp_path, monkeypatch):
    """`driftline` is now the wheel's script. -S leaves out the .pth file that points at the checkout."""
    cache = cache_folder()  # before the environment changes
    borrowed = dict.fromkeys(sysconfig.get_path(name) for name in ("purelib", "platlib"))
    monkeypatch.setattr(commands, "COMMAND", [sys.executable, "-S", str(installed / "bin/driftline")])
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(installed), *borrowed]))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    monkeypatch.chdir(tmp_path)
    # numba files compiled code by its source's path, so lend the checkout's under the wheel's.
    (lent := tmp_path / "kernels" / cache.name).mkdir(parents=True)
    subfolder = UserProvidedCacheLocator.get_suitable_cache_subpath
    for source in PACKAGES[0].rglob("__init__.py"):
        if (compiled := cache / subfolder(source)).is_dir():
            (lent / subfolder(installed / source.relative_to(PACKAGES[0].parent))).symlink_to(compiled)
    (tmp_path / "feed.csv").write_text("value\n3\n")
    return tmp_path


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*.*") if "__pycache__" not in path.parts}


def test_the_wheel_has_every_file_of_both_packages(installed):
    for package in PACKAGES:
        assert files_in(installed / package.name) == files_in(package)


def test_the_wheel_filters_and_serves_its_console(elsewhere):
    done = driftline("filter", "level", "feed.csv", "--set", "obs_var=1", "--set", "level_var=1")
    assert json_lines(done.stdout)[0]["level"] == 3
    (config := elsewhere / "c.toml").write_text(CONFIG)
    with Daemon(config) as daemon:
        daemon.wait_records(1)
        status, page = daemon.get("/")
        assert status == 200 and "console.js" in page
        assert daemon.get("/console/console.js")[0] == 200
        assert daemon.stop() == 0
