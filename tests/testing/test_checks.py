"""Each shipped check passes a right model, and fails one that is wrong in its own way."""

import math
import subprocess
import sys

import numpy as np
import pytest
import typer

from driftline import ConfigError
from driftline.cli import test as command
from driftline.declare import OK, RESIDUAL, Input, Kernel, Model, Output, Rule, Simulation, kernel, setting
from driftline.declare.model import SURPRISE, with_sd
from driftline.formats.wire.encode import EstimateBatch
from driftline.testing import CHECKS, check_model
from support.commands import driftline

PHI, SPREAD = 0.9, 2.0
SHOCK = SPREAD**2 * (1 - PHI**2)
# What the one kernel is told, so that it is compiled once. These values make it right.
RIGHT = dict.fromkeys(("sd", "forecast", "forecast_sd", "residual", "quantile", "gain"), 1.0)
RIGHT |= dict.fromkeys(("leak", "scores_gaps", "fragile", "timid", "bias", "noise"), 0.0)
RIGHT |= dict.fromkeys(("deaf", "grudge", "runaway", "jumpy"), 0.0)


class Hidden(Model):
    name = "hidden"
    summary = "An AR(1) behind unit noise."

    faults: dict[str, float] = setting({}, "Changes to RIGHT.")

    def inputs(self):
        return (Input("value", "The reading."),)

    def outputs(self):
        quantile = Output("forecast_q05", "The 5% quantile of the next reading.")
        estimates = (*with_sd("x", "The state."), *with_sd("forecast", "The next reading."))
        return (*estimates, quantile, SURPRISE, RESIDUAL)

    def alerts(self):
        return {"outlier": Rule(output="surprise", above=4)}

    def kernel(self):
        return Kernel(
            step,
            RIGHT | self.faults,
            dict.fromkeys(("mean", "variance", "first", "last"), "f8"),
            {"last": "f8"},
        )

    def simulate(self, steps, rng):
        x = rng.normal(0, math.sqrt(SHOCK), steps)
        x[0] = rng.normal(0, SPREAD)
        for t in range(1, steps):
            x[t] += PHI * x[t - 1]
        return Simulation({"value": rng.normal(x)}, {"x": x})


@kernel
def step(c, state, work, reading, tick, out):
    state.mean = PHI * state.mean + c.leak * work.last
    state.variance = SPREAD**2 if tick.first else PHI**2 * state.variance + SHOCK
    if c.timid and tick.dt > 1000:
        state.mean = math.nan
    error, total = reading.value - state.mean, state.variance + 1
    state.first = abs(error) if tick.first and abs(error) > 0 else state.first
    out.surprise = (1 - c.deaf) * abs(error) / math.sqrt(total) + c.jumpy * (reading.value != state.last)
    state.last = reading.value
    if math.isnan(error):
        state.mean *= 1 + c.runaway
    if abs(error) < 100 or (c.fragile and not math.isnan(error)):
        out.loglik = -0.5 * (math.log(2 * math.pi * total) + error**2 / total)
        out.residual = c.residual * error / math.sqrt(total) + c.bias
        state.mean += c.gain * state.variance / total * error + c.fragile * (math.exp(error) * 0)
        state.variance /= total if c.gain else 1
    elif c.scores_gaps:
        out.loglik = 0.0
    work.last = state.mean
    out.x, out.x_sd = state.mean + c.noise * math.sin(tick.step), c.sd * math.sqrt(state.variance)
    out.x_sd += c.grudge * state.first
    sd = math.sqrt(PHI**2 * state.variance + SHOCK + 1)
    out.forecast, out.forecast_sd = c.forecast * PHI * state.mean, c.forecast_sd * sd
    out.forecast_q05 = PHI * state.mean - c.quantile * 1.645 * sd
    return OK


class Counts(Hidden):
    """As an author might write: whole numbers for readings, a learned parameter, and no residual."""

    name = "counts"

    def outputs(self):
        return with_sd("rate", "The mean count.")

    def alerts(self):
        return {}

    def kernel(self):
        return Kernel(count, {"shape": 5.0}, {"total": "f8", "readings": "f8"})

    def simulate(self, steps, rng):
        return Simulation({"value": rng.poisson(5, steps)}, {"rate": np.full(steps, 5)})


@kernel
def count(c, state, work, reading, tick, out):
    y, shape, rate = reading.value, c.shape + state.total, 1 + state.readings
    if y < 0 or y > 100:
        return 1
    if not math.isnan(y):
        out.loglik = math.lgamma(shape + y) - math.lgamma(shape) - math.lgamma(y + 1)
        out.loglik += shape * math.log(rate) - (shape + y) * math.log(rate + 1)
        state.total += y
        state.readings += 1
    out.rate = (c.shape + state.total) / (1 + state.readings)
    out.rate_sd = math.sqrt(out.rate / (1 + state.readings))
    return OK


def changed(kind, **members):
    return type(kind.__name__, (kind,), {"__module__": __name__, **members})


RefusingCounts = changed(Counts, refusals=lambda _: {1: "not a count"})
FAULTS = [
    ("restarts", {"leak": 0.01}, "`loglik` differs after a restart"),
    ("independent_keys", {"leak": 0.01}, "`loglik` differs beside other keys"),
    ("missing_readings", {"scores_gaps": 1}, "a missing reading is given a `loglik`"),
    ("extreme_readings", {"fragile": 1}, r"stays null after readings of 1e\+100"),
    ("uneven_times", {"timid": 1}, "stays null after repeated times and a gap"),
    ("estimates", {"sd": 0.85}, "the share inside the 90% band of `x`"),
    ("estimates", {"sd": 1.17}, "the mean square of errors over `x_sd`"),
    ("estimates", {"gain": 0}, "`x` does not rise with the true value"),  # calibrated, as the prior is
    ("estimates", {"noise": 3, "sd": 3}, "the gain of `x` over the prior"),
    ("forecasts", {"forecast": -1}, "`forecast` does not rise with the true value"),
    ("forecasts", {"forecast_sd": 0.85}, "the share inside the 90% band of `forecast`"),
    ("paths", {"forecast_sd": 0.5}, "fall outside the 90% interval"),
    ("forecasts", {"quantile": 0.8}, "the share below `forecast_q05`"),
    ("residuals", {"residual": -1}, "`residual` does not rise with the reading"),
    ("residuals", {"residual": 1.2}, "the share of surprises over"),
    ("residuals", {"residual": 0.85}, "the share of surprises over"),
    ("residuals", {"bias": 0.2}, "the mean of `residual`"),
    ("flat_then_spike", {"deaf": 1}, "a spike after 399 equal readings raises no alert"),
    ("wild_first_reading", {"grudge": 0.01}, "`x_sd` is .* times too large"),
    ("long_gap", {"runaway": 0.2}, "`forecast` explodes in a gap"),
    ("quantised_ramp", {"deaf": 1, "jumpy": 5}, "raises `outlier` .* times"),
]


@pytest.mark.parametrize("model", [Hidden(step="1m"), RefusingCounts()], ids=["hidden", "counts"])
def test_a_right_model_passes(model):
    check_model(model)


@pytest.mark.parametrize(("check", "faults", "message"), FAULTS)
def test_a_wrong_model_fails(check, faults, message):
    with pytest.raises(AssertionError, match=f"hidden fails {check}: .*{message}"):
        check_model(Hidden(step="1m", faults=faults), check)


def test_every_check_is_shown_to_fail():
    assert {check for check, *_ in FAULTS} | {"declaration"} == set(CHECKS)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"outputs": lambda _: (Output("time", "When."),)}, "the name 'time' is taken"),
        ({"outputs": lambda _: (RESIDUAL, RESIDUAL)}, "the name 'residual' is taken"),
        ({"alerts": lambda _: {"high": Rule(output="y", above=1)}}, "'high' names an unknown output"),
        ({"__annotations__": {"size": int}, "size": 1}, "'size' has no description"),
    ],
)
def test_a_wrong_declaration_fails(members, message):
    with pytest.raises(AssertionError, match=message):
        check_model(changed(Hidden, **members)(), "declaration")


def test_nan_published_for_an_extreme_reading_fails(monkeypatch):
    monkeypatch.setattr(
        EstimateBatch, "published_columns", lambda e: [e.keys, e.steps.tolist(), *e.values.T.tolist()]
    )
    with pytest.raises(AssertionError, match=r"'loglik': nan.* is not valid JSON"):
        check_model(Hidden(), "extreme_readings")


def test_all_failures_are_reported_together():
    with pytest.raises(AssertionError, match=r"(?s)fails estimates.*\n.*fails residuals"):
        check_model(Hidden(faults={"sd": 2, "residual": -1}))


def test_a_missing_simulator_and_a_misspelt_check_are_named():
    kind = changed(Hidden, simulate=Model.simulate)
    kind.__abstractmethods__ = frozenset()
    with pytest.raises(ConfigError, match="hidden has no `simulate"):
        check_model(kind())
    with pytest.raises(ConfigError, match="did you mean 'forecasts'"):
        check_model("level", "forecast")


def test_the_command_prints_a_line_for_each_check_of_a_level():
    lines = driftline("test", "level", "--set", "obs_var=4", "--set", "level_var=1").stdout.splitlines()
    assert [line.split() for line in lines[1:]] == [["ok", name] for name in CHECKS]


def test_the_command_says_what_failed_or_was_skipped(monkeypatch, capsys):
    kinds = {"hidden": Hidden, "counts": RefusingCounts}
    monkeypatch.setattr("driftline.models.model_class", kinds.get)
    for name, settings, status, line in (
        ("hidden", ["faults={sd=0.5}"], 1, "FAILED  estimates: the share inside"),
        ("counts", None, 0, "skipped residuals: no `residual`"),
    ):
        with pytest.raises(typer.Exit) as ended:
            command.test(name, settings)
        assert ended.value.exit_code == status and line in capsys.readouterr().out


def test_the_checks_need_no_test_framework():
    source = "import sys; sys.modules.update(pytest=None, hypothesis=None); import driftline.testing"
    subprocess.run([sys.executable, "-c", source], check=True)
