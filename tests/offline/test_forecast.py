"""Forecast paths, in Python and from the command."""

import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from driftline import ConfigError, Filter, InputError
from driftline.models import model_class
from driftline.testing.feeds import simulate
from support.commands import driftline, json_lines

FIXED = {"obs_var": 4.0, "level_var": 1.0}
SET = ("--set", "obs_var=4", "--set", "level_var=1")
WALK = np.random.default_rng(0).normal(size=80).cumsum()


def example(name, **changes):
    kind = model_class(name)
    return kind.parse(kind.examples[0] | changes)


def bands(found):
    return np.column_stack([found[name] for name in ("forecast", "lo", "hi")])


def by_statsmodels(kind, variances, horizon, interval):
    oracle = UnobservedComponents(WALK, kind, use_exact_diffuse=True).filter(variances).get_forecast(horizon)
    return np.column_stack([oracle.predicted_mean, oracle.conf_int(alpha=1 - interval / 100)])


@pytest.mark.parametrize("horizon", [1, 7])
@pytest.mark.parametrize("interval", [50, 95])
def test_paths_equal_statsmodels_whatever_the_models_own_horizon(horizon, interval):
    line = {
        "transition": [[1, 1], [0, 1]],
        "observation": [[1, 0]],
        "state_cov": [[1, 0], [0, 0.1]],
        "obs_cov": 4,
    }
    for live, oracle in (
        (Filter("level", **FIXED, horizon=horizon), ("llevel", [4, 1])),
        (Filter("linear", **line, horizon=horizon), ("lltrend", [4, 1, 0.1])),
    ):
        live.run(WALK)
        found = live.forecast(30, interval=interval)
        np.testing.assert_allclose(bands(found), by_statsmodels(*oracle, 30, interval), atol=1e-5)
        assert found["time"].tolist() == list(range(80, 110))


def test_a_weekend_counts_as_steps_only_if_a_step_is_a_day():
    days = pd.bdate_range(end="2024-03-08", periods=20)  # a Friday
    for step, steps_ahead in (("1d", [3, 4, 5, 6, 7, 10]), (None, [1, 2, 3, 4, 5, 6])):
        live = Filter("level", **FIXED, step=step)
        now = live.run({"time": days, "value": WALK[:20]})["level_sd"][-1]
        found = live.forecast(6)
        assert (found["time"] == pd.bdate_range("2024-03-11", periods=6)).all()
        assert found.spacing == {"default": "1 day, on weekdays only"}
        sds = (found["hi"] - found["forecast"]) / 1.959964
        np.testing.assert_allclose(sds**2, now**2 + 4 + np.array(steps_ahead), rtol=1e-6)


def test_each_key_has_its_own_spacing_after_a_restore_and_a_bad_one_stops_no_other():
    before, live = Filter("level", **FIXED), Filter("level", **FIXED)
    for key, frequency, count in (("new", "D", 1), ("hourly", "h", 30), ("monthly", "ME", 30)):
        times = pd.date_range(end="2024-01-31", periods=count, freq=frequency).repeat(2)
        before.run({"key": [key] * len(times), "time": times, "value": WALK[: len(times)]})
    live.restore(before.snapshot())
    with pytest.warns(UserWarning, match="'new': its spacing is unknown"):
        found = live.forecast(1)
    assert found.to_pandas().time.astype(str).tolist() == ["2024-01-31 01:00:00", "2024-02-29 00:00:00"]
    assert list(found.skipped) == ["new"]
    assert live.snapshot() == before.snapshot()


def test_a_key_is_forecast_with_its_own_parameters(tmp_path):
    stored = {"version": 1, "model": "level", "params": dict.fromkeys(FIXED, 9.0), "keys": {"own": FIXED}}
    (tmp_path / "own.json").write_text(json.dumps(stored))
    live = Filter("level", params_file=tmp_path / "own.json")
    live.run({"key": ["own"] * 80, "value": WALK})
    np.testing.assert_allclose(bands(live.forecast(9, key="own")), by_statsmodels("llevel", [4, 1], 9, 95))


def test_each_step_uses_its_own_covariates():
    model = example("frailty")
    live = Filter(model)
    live.run({name: x for name, x in simulate(model, 1, 100)[0].items() if name != "time"})
    calm, stressed = (live.forecast(3, future={"stress": x})["forecast"] for x in ([0, 0, 0], [1, 0, 2]))
    np.testing.assert_allclose(stressed / calm, np.exp(np.ravel(model.coefficients) * [1, 0, 2]))
    with pytest.raises(InputError, match="needs the future values of stress"):
        live.forecast(3)
    with pytest.raises(InputError, match="stress is not given for step 3"):
        live.forecast(3, future={"stress": [0, 0]})


def test_a_glucose_path_runs_through_its_published_forecasts_and_ends_there():
    live = Filter("glucose")
    last = live.run(simulate(example("glucose"), 1, 200)[0])
    found = bands(live.forecast(13, interval=90))
    published = [[last[f"forecast_{lead}{edge}"][-1] for edge in ("", "_lo", "_hi")] for lead in (15, 30, 60)]
    np.testing.assert_allclose(found[[2, 5, 11]], published, rtol=1e-3)
    assert np.isnan(found[12]).all()


@pytest.mark.parametrize("name", ["switching", "tvp_var", "business_cycle", "nelson_siegel", "yield_regimes"])
def test_a_missing_reading_at_a_repeated_time_takes_no_step(name):
    model = example(name, step="1d")
    table, _ = simulate(model, 1, 60)
    with_blanks = {column: x.repeat(2) for column, x in table.items()}
    for column in table.keys() & model.input_columns:
        with_blanks[column][1::2] = np.nan
    output = model.targets()[-1].output
    np.testing.assert_array_equal(
        Filter(model).run(with_blanks)[output][::2], Filter(model).run(table)[output]
    )


@pytest.mark.parametrize(
    ("model", "arguments", "error", "message"),
    [
        ("cppi", {"horizon": 3}, ConfigError, "cppi has no forecast paths"),
        ("level", {"horizon": 0}, ConfigError, "horizon: should be a whole number"),
        ("level", {"horizon": 3, "interval": 0.95}, ConfigError, "interval: should be a percentage"),
        ("level", {"horizon": 3, "future": {"x": [1]}}, ConfigError, "level has none"),
        ("level", {"horizon": 3, "key": "a"}, InputError, "no such key"),
        ("level", {"horizon": 3}, InputError, "no key has had a reading"),
    ],
)
def test_refusals_say_why(model, arguments, error, message):
    with pytest.raises(error, match=message):
        Filter(model).forecast(**arguments)


def test_the_command_writes_a_table_and_a_picture(tmp_path):
    months = pd.date_range(end="2023-12-01", periods=80, freq="MS")
    pd.DataFrame({"date": months, "sales": WALK})[::-1].to_csv(tmp_path / "in.csv", index=False)
    flags = ("--map", "value=sales", "--horizon", 3, "-o", "out.csv", "--plot", "out.svg")
    done = driftline("forecast", "level", "in.csv", *SET, *flags, cwd=tmp_path)
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["key", "time", "forecast", "lo", "hi"]
    assert table.time.tolist() == [f"2024-0{month}-01T00:00:00Z" for month in (1, 2, 3)]
    np.testing.assert_allclose(bands(table), by_statsmodels("llevel", [4, 1], 3, 95))
    assert "Spacing: 1 month, on day 1" in done.stderr
    assert "value forecast, 95% band" in (tmp_path / "out.svg").read_text()


def test_the_command_takes_the_future_from_a_file_or_from_rows_without_a_reading(tmp_path):
    table = pd.DataFrame(simulate(example("frailty"), 1, 60)[0])
    table.loc[57:, ["defaults", "exposure"]] = np.nan
    table.to_csv(tmp_path / "whole.csv", index=False)
    table[:57].to_csv(tmp_path / "past.csv", index=False)
    table[["time", "stress"]].to_csv(tmp_path / "future.csv", index=False)
    settings = [f"--set={name}={value}" for name, value in model_class("frailty").examples[0].items()]
    trailing, apart = (
        json_lines(driftline("forecast", "frailty", *files, *settings, "--horizon", 3, cwd=tmp_path).stdout)
        for files in (["whole.csv"], ["past.csv", "--future", "future.csv"])
    )
    assert trailing == apart
    assert [row["time"] for row in apart] == [f"1960-01-01T00:{minute}:00Z" for minute in (57, 58, 59)]
