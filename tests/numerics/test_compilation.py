import os
import subprocess
import sys

import pytest

from driftline.numerics import jit
from support.commands import driftline


@pytest.mark.slow
def test_fresh_and_cached_kernels_agree_to_the_last_bit(tmp_path):
    feed = driftline("simulate", "volatility", "--steps", 1500).stdout
    command = ["filter", "volatility", "-", "--set", "learning=none", "--set", "particles=1024"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh = driftline(*command, input=feed, env=environment).stdout
    compiled = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert driftline(*command, input=feed, env=environment).stdout == fresh
    assert driftline(*command, input=feed).stdout == fresh
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")} == compiled != {}


def test_kernels_run_where_no_cache_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(jit, "cache_folder", jit.cache_folder.__wrapped__)
    assert jit.cache_folder() is None
    assert jit.compile_entry(lambda x: x + 1, "increment")(1) == 2


BESIDE_AN_ENTRY = """
import numba, numpy as np
from driftline.numerics.jit import compile_entry, kernel
from driftline.numerics.random import fill_normal

@kernel
def often(out, stream, step):  # so that fill_normal is not inlined
    fill_normal(out, stream, step + 3, step)
    fill_normal(out, stream, step + 2, step)
    fill_normal(out, stream, step + 1, step)
    fill_normal(out, stream, step, step)

ours, theirs = np.zeros((2, 64), np.float32)
compile_entry(lambda *arguments: often(*arguments), "ours")(ours, np.uint64(1), 0)
numba.njit(lambda *arguments: often(*arguments))(theirs, np.uint64(1), 0)
np.testing.assert_allclose(theirs, ours, atol=1e-5)
"""


def test_other_numba_code_never_calls_an_entry_points_private_copies(tmp_path):
    script = tmp_path / "beside.py"  # in its own process, since the fault is a crash
    script.write_text(BESIDE_AN_ENTRY)
    subprocess.run([sys.executable, script], check=True, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})


ACROSS_FOLDERS = """
from deep.er import helper
from driftline.numerics.jit import compile_entry

print(compile_entry(lambda x: helper.scaled(x))(1.0))
"""
HELPER = """
from deep.table import FACTORS
from driftline.numerics.jit import kernel

@kernel
def scaled(x):
    return x * FACTORS[1] + {offset}
"""


def test_an_edit_to_any_kernel_or_constant_reached_recompiles_and_no_other_does(tmp_path):
    (tmp_path / "deep/er").mkdir(parents=True)
    (tmp_path / "main.py").write_text(ACROSS_FOLDERS)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(factor, offset, unused=""):
        (tmp_path / "deep/table.py").write_text(f"import numpy\nFACTORS = numpy.array([0, {factor}])\n")
        (tmp_path / "deep/er/helper.py").write_text(HELPER.format(offset=offset) + unused)
        printed = subprocess.check_output([sys.executable, "-B", tmp_path / "main.py"], env=environment)
        return float(printed), len(list(tmp_path.rglob("*.nbc")))

    assert [run(2, 0), run(3, 0), run(3, 1), run(3, 1, "UNUSED = 1\n")] == [(2, 1), (3, 2), (4, 3), (4, 3)]
