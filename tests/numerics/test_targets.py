"""The machine code itself: particle loops use vector instructions, and need no recent processor."""

import os
import platform
import re

import numpy as np
import pytest

from driftline import Filter
from driftline.filters.particle import smc
from driftline.learning import storvik
from driftline.models.volatility.volatility import dynamics
from driftline.numerics import jit, random
from support.commands import driftline, json_lines

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="knows only x86's instructions")

VECTOR, THETA = np.ones(64, np.float32), np.ones((6, 64), np.float32)
ONE = np.float32(1)
# Each loop's arguments, and instructions that only a vectorised form of it has.
LOOPS = {
    "random numbers": (random.fill_normal, (VECTOR, np.uint64(1), 0, 0), ["pmuludq", "sqrtps"]),
    "move": (dynamics._move, (VECTOR, VECTOR, THETA, VECTOR), ["sqrtps"]),
    "exponentials": (dynamics._deviations, (VECTOR, VECTOR), ["pslld"]),
    "score": (dynamics._score, (VECTOR, VECTOR, THETA, ONE, ONE, VECTOR, VECTOR), ["divps"]),
    "normalise": (smc._normalise, (VECTOR, VECTOR, ONE), ["pslld", "addps"]),
    "moments": (smc.moments, (VECTOR, VECTOR), ["subps"]),
    "posterior draws": (storvik.draw, (np.ones((10, 64)), 9.0, THETA[:4], np.ones((11, 64))), ["sqrtpd"]),
}


@pytest.mark.parametrize(("loop", "arguments", "wanted"), LOOPS.values(), ids=LOOPS)
def test_hot_loops_use_vector_instructions(loop, arguments, wanted, monkeypatch):
    monkeypatch.setattr(jit, "cache_folder", lambda: None)
    entry = jit.compile_entry(lambda *each: loop(*each), f"inspected_{loop.__name__}")
    entry(*(each.copy() if isinstance(each, np.ndarray) else each for each in arguments))
    assembly = entry.inspect_asm(entry.signatures[0])
    if "vmov" not in assembly and any(name.startswith("sqrt") for name in wanted):
        pytest.skip("without AVX, LLVM may judge a vector square root to be no quicker")
    assert [name for name in wanted if not re.search(rf"\bv?{name}\b", assembly)] == []


def test_a_processor_without_avx2_gives_the_same_estimates(tmp_path):
    feed = driftline("simulate", "volatility", "--steps", 300).stdout
    old = {"NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = ["filter", "volatility", "-", "--set", "learning=none", "--set", "particles=1024"]
    rows = json_lines(driftline(*command, input=feed, env=os.environ | old).stdout)
    table = {name: [row[name] for row in json_lines(feed)] for name in ("key", "price")}
    here = Filter("volatility", learning="none", particles=1024).run(table)["volatility"][10:]
    there = np.array([row["volatility"] for row in rows[10:]])
    # The same random numbers, until another rounding moves one resampled particle.
    np.testing.assert_allclose(there[:3], here[:3], rtol=0.002)
    assert np.sqrt(np.mean((there / here - 1) ** 2)) < 0.02
