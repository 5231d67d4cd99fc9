"""What a user of the glucose model relies on."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from driftline import Filter
from driftline.errors import ConfigError, InputError
from driftline.models.health.glucose import SHORT_WAIT, Glucose
from support.examples import outputs_of, rows_of

START = np.datetime64("2024-01-01T00:00", "us")
ROOT = Path(__file__).parents[2]


def at(minutes):
    return START + (np.asarray(minutes) * 60e6).astype("m8[us]")


def simulated(steps, seed=0, spacing=5, **parameters):
    simulation = Glucose(step=f"{spacing}m", **parameters).simulate(steps, np.random.default_rng(seed))
    return simulation.readings | {"time": at(spacing * np.arange(steps))}, simulation.truth["glucose"]


def raised(result):
    return [alert["type"] for alert in result.alerts if alert["state"] == "raised"]


@pytest.mark.parametrize(
    ("parameters", "reading"),
    [
        ({}, {"glucose": 53}),
        ({}, {"glucose": 25}),
        ({}, {"glucose": "Low"}),
        ({}, {"flag": "LOW"}),
        ({}, {"glucose": 45, "fingerstick": 2.5}),
        ({}, {"glucose": 110, "fingerstick": 48}),
        ({"unit": "mmol/L"}, {"glucose": 2.9}),
        ({"unit": "mmol/L"}, {"glucose": "Low"}),
        ({"mode": "raw"}, {"fingerstick": "LO", "isig": 0}),
        ({"variant": "three_regime"}, {"fingerstick": 50}),
        ({"urgent_low": 65}, {"glucose": 60}),
    ],
)
def test_an_urgent_low_alerts_on_the_very_first_reading(parameters, reading):
    assert "urgent_low" in raised(Filter("glucose", **parameters).update(**reading))


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 5, 15, 600]), st.integers(20, 110)), min_size=1, max_size=60)
)
def test_the_urgent_alert_stands_at_every_urgent_reading(rows):
    live, now, standing = Filter("glucose"), 0, False
    for gap, value in rows:
        now += gap
        for alert in live.update(value, time=str(at(now))).alerts:
            standing = alert["state"] == "raised" if alert["type"] == "urgent_low" else standing
        assert standing or value >= 54
        assert not standing or value < 59


@pytest.mark.parametrize(("unit", "good", "bad"), [("mg/dL", 110, 6.1), ("mmol/L", 6.1, 110)])
def test_the_wrong_unit_is_refused_and_changes_nothing(unit, good, bad):
    live = Filter("glucose", unit=unit)
    live.run([good] * 5)
    before = live.snapshot()
    for name in ("glucose", "fingerstick"):
        with pytest.raises(InputError, match="set unit"):
            live.update(**{name: bad})
    assert live.snapshot() == before


def test_a_high_feed_in_mmol_is_not_taken_for_a_low_but_a_deepening_low_is():
    assert len(Filter("glucose").run([21.3, 22.1, 18.0]).rejected) == 3
    assert not Filter("glucose").run([50, 30.6, 18.0]).rejected


@pytest.mark.parametrize(
    "parameters", [{"low": 50}, {"unit": "mmol/L", "low": 70}, {"variant": "kalman", "mode": "calibrated"}]
)
def test_contradictory_settings_are_refused(parameters):
    with pytest.raises(ConfigError):
        Filter("glucose", **parameters)


def test_the_units_agree():
    table, _ = simulated(600)
    mg = Filter("glucose", low=72).run(table)
    mmol = Filter("glucose", unit="mmol/L", low=4, sensor_min=40 / 18, sensor_max=400 / 18).run(
        table | {"glucose": table["glucose"] / 18}
    )
    for name in ("glucose", "glucose_sd", "rate", "forecast_60", "forecast_15_lo", "forecast_30_hi"):
        np.testing.assert_allclose(18 * mmol[name], mg[name], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(mmol["p_low_30"], mg["p_low_30"], atol=1e-5)


def test_an_excursion_raises_each_alert_in_turn():
    trace = np.interp(np.arange(0, 400, 5), [0, 60, 120, 170, 270, 400], [110, 110, 280, 280, 45, 45])
    order = raised(Filter("glucose").run(trace.round()))
    assert set(order) == set(Glucose().alerts())
    for earlier, later in [("predicted_high", "high"), ("high", "very_high"), ("predicted_low", "low")]:
        assert order.index(earlier) < order.index(later)
    assert not Filter("glucose").run([110] * 2000).alerts


def test_a_censored_reading_lets_the_estimate_pass_the_limit():
    fall = [*range(100, 40, -6), 40, 40, 40]
    censored, exact = (Filter("glucose", sensor_min=limit).run(fall) for limit in (40, 30))
    assert censored["glucose"][-1] < 36 < exact["glucose"][-1]
    assert censored["glucose_sd"][-1] > 2 * exact["glucose_sd"][-1]


@pytest.mark.parametrize("spacing", [1, 5, 15])
def test_forecasts_beat_the_last_reading_and_bands_hold_at_any_sampling_rate(spacing):
    table, _ = simulated(20 * 1440 // spacing, spacing=spacing)
    result, y = Filter("glucose").run(table), table["glucose"]
    for horizon in (15, 30, 60):
        k, name = horizon // spacing, f"forecast_{horizon}"
        assert np.std(result[name][:-k] - y[k:]) < 0.97 * np.std(y[:-k] - y[k:])
        assert (
            0.87 < np.mean((result[f"{name}_lo"][:-k] <= y[k:]) & (y[k:] <= result[f"{name}_hi"][:-k])) < 0.93
        )


def test_the_chance_of_a_high_is_calibrated():
    table, _ = simulated(60 * 288)
    chance, high = Filter("glucose").run(table)["p_high_30"][:-6], table["glucose"] > 180
    for low, top in ((0, 0.05), (0.05, 0.5), (0.5, 0.95), (0.95, 1)):
        rows = np.flatnonzero((low <= chance) & (chance <= top))
        # It is the larger of two chances, so it lies between that of either and that of one or the other.
        least, most = (
            max(high[rows + 3].mean(), high[rows + 6].mean()),
            (high[rows + 3] | high[rows + 6]).mean(),
        )
        slack = 4 * np.sqrt(chance[rows].mean() * (1 - chance[rows].mean()) * 3 / len(rows))  # errors overlap
        assert least - slack < chance[rows].mean() < most + slack


def test_a_daily_habit_is_learned():
    minutes = np.arange(0, 30 * 1440, 5)
    y = 140 + 50 * np.sin(2 * np.pi * minutes / 480) + np.random.default_rng(0).normal(0, 3, len(minutes))
    error = Filter("glucose").run({"time": at(minutes), "glucose": y})["forecast_60"][:-12] - y[12:]
    assert np.std(error[-288:]) < 0.4 * np.std(error[:144])


def test_time_in_range_counts_time_not_rows_or_gaps():
    minutes = [*range(0, 60, 1), *range(70, 190, 15), 500]
    result = Filter("glucose").run({"time": at(minutes), "glucose": [60] * 60 + [120] * 8 + [200]})
    shares = [result[f"time_{name}_range"][-1] for name in ("below", "in", "above")]
    assert shares == pytest.approx(np.array([64, 116, 5]) / 185, abs=0.003)


@pytest.mark.parametrize("parameters", [{"mode": "raw"}, {"variant": "kalman", **SHORT_WAIT}])
def test_raw_mode_uses_neither_the_device_nor_the_fingerstick_being_scored(parameters):
    table, truth = simulated(200, **parameters)
    plain = Filter("glucose", **parameters).run(table)
    with_device = Filter("glucose", **parameters).run(table | {"glucose": truth / 3})
    np.testing.assert_array_equal(outputs_of(with_device), outputs_of(plain))
    row = np.flatnonzero(np.isfinite(table["fingerstick"]))[-1]
    table["fingerstick"][row] = np.nan
    without = Filter("glucose", **parameters).run(table)
    assert plain["glucose_before"][row] == pytest.approx(without["glucose"][row])
    assert plain["glucose"][row] != pytest.approx(without["glucose"][row])


def test_auto_mode_follows_the_current_until_the_device_speaks():
    table, _ = simulated(100, mode="raw")
    auto = Filter("glucose").run(table | {"glucose": np.r_[[np.nan] * 50, [300.0] * 50]})
    raw = Filter("glucose", mode="raw").run(rows_of(table, slice(50)))
    np.testing.assert_array_equal(outputs_of(auto)[:50], outputs_of(raw))
    assert auto["glucose"][50:] == pytest.approx(300)


@pytest.mark.parametrize("labelled", [True, False])
def test_a_new_sensor_is_noticed_and_recalibrated_without_a_false_trend(labelled):
    row = np.arange(400)
    new = row >= 300
    table = {
        "time": at(5 * row + (0 if labelled else 150) * new),
        "isig": np.where(new, 28.0, 20.0),
        "fingerstick": np.where(row % 24 == 20, 120.0, np.nan),
    }
    result = Filter("glucose").run(table | ({"sensor": np.where(new, "b", "a")} if labelled else {}))
    assert result["sensor_age"][300] == 0 < result["sensor_age"][299]
    assert result["glucose"][300] > 160
    assert result["glucose"][-1] == pytest.approx(120, rel=0.06 if labelled else 0.1)
    assert np.abs(result["rate"][300:]).max() < 0.1
    assert result["forecast_15"][309] == pytest.approx(result["glucose"][309], abs=8)


def test_a_fingerstick_just_before_the_current_starts_calibrates_it():
    for wait, expected in ((10, 200), (60, np.nan)):
        table = {"time": at([0, wait]), "isig": [np.nan, 15], "fingerstick": [200, np.nan]}
        assert Filter("glucose").run(table)["glucose"][1] == pytest.approx(expected, rel=0.02, nan_ok=True)


def test_wangs_variants_refuse_a_feed_without_current():
    with pytest.raises(InputError, match="needs isig"):
        Filter("glucose", variant="kalman").update(50)


@pytest.fixture
def accuracy(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return runpy.run_path(str(ROOT / "scripts/accuracy/glucose.py"))


@pytest.mark.parametrize(("name", "ratio"), [("azt1d.csv.gz", 0.88), ("physiocgm.csv.gz", 0.91)])
def test_forecasts_and_warnings_on_real_traces(data, accuracy, name, ratio):
    table = accuracy["read"](data, name)
    score = accuracy["score"](table, Filter("glucose").run(table))
    assert score["rmse_ratio"] <= ratio
    assert 0.87 <= score["coverage"] <= 0.93
    assert score["caught"] >= 0.93
    assert score["false"] <= score["reference_false"] / 2


@pytest.mark.parametrize("name", ["t1d_uom_15min.csv.gz", "azt1d.csv.gz", "physiocgm.csv.gz"])
def test_warnings_beat_the_straight_line_at_15_minutes(data, accuracy, name):
    table = accuracy["thinned"](accuracy["read"](data, name))
    score = accuracy["score"](table, Filter("glucose").run(table))
    assert score["caught"] > score["reference_caught"]
    assert score["false"] < score["reference_false"]


@pytest.mark.parametrize("cut", [("sensor_min", 60), ("sensor_max", 300)])
def test_censored_bands_hold_real_readings_that_were_cut_off(data, accuracy, cut):
    # One depth serves everyone, and cohorts differ in how high they go, so the claim is for their mean.
    tables = (accuracy["read"](data, name) for name in accuracy["TRAINING"])
    assert 0.85 < np.mean([accuracy["censored_coverage"](table, *cut) for table in tables]) < 0.95


def test_calibration_beats_the_device_on_a_real_current(data, accuracy):
    score = accuracy["mard"](accuracy["read"](data, "medtronic_isig.csv"), "adaptive")
    assert score["fingersticks"] > 100
    assert score["ours"] < score["device"]
