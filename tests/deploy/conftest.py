import os
import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def deploy():
    return Path(__file__).parents[2] / "deploy"


@pytest.fixture(scope="session")
def unavailable():
    """Skips on a developer's machine, and fails in CI, where nothing may go unchecked."""
    return pytest.fail if os.environ.get("CI") == "true" else pytest.skip


@pytest.fixture(scope="session")
def tool(unavailable):
    """Runs a program that must succeed, and returns all that it printed."""

    def run(name, *arguments, **options):
        if not shutil.which(name):
            unavailable(f"{name} is not installed; .ci/run and the dev extra name its package")
        done = subprocess.run(
            [name, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run
