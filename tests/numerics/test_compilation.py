import os

from driftline.numerics import jit
from support.commands import driftline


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
