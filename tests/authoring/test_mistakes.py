"""A model in a file: it runs with no packaging, and a mistake in it is told with its line."""

import re
from pathlib import Path

import numpy as np
import pytest

from driftline import ConfigError, Filter
from driftline.models import create_model
from driftline.testing import check_model
from support.commands import driftline, json_lines
from support.sampling import as_keys

MANUAL = (Path(__file__).parents[2] / "docs/writing-a-model.md").read_text()
COUNTS = re.search(r"# counts.py\n(.*?)```", MANUAL, re.DOTALL)[1]
LAST = """import numpy as np
from driftline.declare import OK, Input, Kernel, Model, Output, kernel

def helper(x):
    return x

class Last(Model):
    def inputs(self):
        return (Input("value", "The reading."),)

    def outputs(self):
        return (Output("last", "The reading again."),)

    def kernel(self):
        return Kernel(step, {"gain": 1.0}, {"count": "i8", "seen": ("f8", (2,))})

@kernel
def step(c, state, work, reading, tick, out):
    state.seen[0] = reading.value
    state.count += 1
    out.last = state.seen[0] * c.gain
    return OK
"""


@pytest.mark.parametrize(
    ("source", "right", "wrong", "cause"),
    [
        (LAST, "out.last", "out.lats", "no field 'lats'; did you mean 'last'"),
        (LAST, "c.gain", "c.gian", "no field 'gian'; did you mean 'gain'"),
        (LAST, "    return OK", "    out.last += 1", "should return OK"),
        (LAST, "c.gain", "np.random.normal()", "`normal` would draw other random numbers"),
        (LAST, "seen[0] =", "seen[state.count] =", "index is out of bounds"),
        (LAST, "c.gain", "helper(1.0)", "helper needs the @kernel decorator"),
        (LAST, "c.gain", "gain", "'gain' is not defined"),
        (COUNTS, "p.phi * (x", "p.phy * (x", "no attribute 'phy'"),
        (COUNTS, "return y * x", "y * x", "should return its result"),
        (COUNTS, "return math.exp(x)\n", "return x[1]\n", "not subscriptable"),
        (COUNTS, "def move(x,", "def move(self, x,", r"should take \(x, p, noise\)"),
        (COUNTS + "from random import gauss\n", "p.sigma * noise", "gauss(0, 1)", "other random numbers"),
    ],
    ids=lambda value: value.strip()[:20],
)
def test_a_mistake_is_told_with_its_line(tmp_path, source, right, wrong, cause):
    (path := tmp_path / "mine.py").write_text(source.replace(right, wrong))
    line = source[: source.index(right)].count("\n") + 1
    name = re.search(r"class (\w+)", source)[1]
    with pytest.raises(ConfigError, match=rf"mine.py, line {line}, in \w+: .*{cause}") as raised:
        Filter(f"{path}:{name}").run([1.0, 2.0, 3.0])
    assert len(str(raised.value)) < len(str(path)) + 140


def test_an_edit_takes_effect_and_a_wrong_class_is_named(tmp_path):
    path = tmp_path / "mine.py"
    for gain in (1, 3):
        path.write_text(LAST.replace("* c.gain", f"* {gain}"))
        assert Filter(f"{path}:Last").update(2.0)["last"] == 2 * gain
    with pytest.raises(ConfigError, match="no model class 'Lats'; did you mean 'Last'"):
        Filter(f"{path}:Lats")


@pytest.mark.slow
def test_a_wrong_start_for_the_mean_does_not_strand_persistence_at_one(tmp_path):
    (tmp_path / "counts.py").write_text(COUNTS)
    start, truth = (
        create_model("counts.py:Counts", each, folder=tmp_path) for each in ({}, {"mu": 6, "phi": 0.7})
    )
    counts = [truth.simulate(1000, np.random.default_rng(seed)).readings["count"] for seed in range(20)]
    # About one series in thirty is stranded; half are, with a wide prior and no drift.
    assert np.sum(as_keys(start, count=counts)["phi"][:, -1] > 0.9) <= 4


def test_the_manuals_count_model_is_short_keeps_the_contract_and_runs_from_a_config(tmp_path):
    assert len(COUNTS.splitlines()) <= 30
    (tmp_path / "counts.py").write_text(COUNTS)
    check_model(create_model("counts.py:Counts", {"particles": 512}, folder=tmp_path))
    (tmp_path / "feed.csv").write_text("count\n" + "38\n42\n45\n35\n" * 25)
    pipeline = 'name = "p"\nmodel = "counts.py:Counts"\ninput = "feed.csv"\nparams = { particles = 512 }\n'
    (tmp_path / "c.toml").write_text(f"[http]\nenabled = false\n[[pipeline]]\n{pipeline}")
    driftline("run", tmp_path / "c.toml")
    assert json_lines((tmp_path / "p.estimates.jsonl").read_text())[-1]["rate"] == pytest.approx(40, abs=5)
