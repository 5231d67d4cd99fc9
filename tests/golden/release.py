"""Release 0.1.0, taken from git history, to run beside today's code."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

import pytest

COMMIT = "bef4434"
ROOT = Path(__file__).parents[2]


def git(*arguments):
    """Skips the test where there is no history, as in a shallow clone; but not in CI."""
    try:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        why = f"this needs the git history back to {COMMIT}: {getattr(error, 'stderr', error)}"
    return (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)


def environment(folder):
    """Unpacks the release into `folder`. Under the result, Python imports it in place of today's code."""
    with tarfile.open(fileobj=io.BytesIO(git("archive", COMMIT, "engine", "connectors"))) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return os.environ | {"PYTHONPATH": f"{folder}/engine{os.pathsep}{folder}/connectors"}
