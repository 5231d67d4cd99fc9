"""The glucose model on what real monitors send: second sources, limits, error codes, gaps and backfill."""

import itertools
import json
from collections import Counter

import msgpack
import numpy as np
import pytest

from driftline import ConfigError, Filter, smooth
from driftline.cli.reading import InputFile
from driftline.formats.records import Fields
from driftline.models.health.glucose import Glucose
from support.cases import CASES
from support.examples import outputs_of, rows_of
from support.stored import records_of, restored

START = np.datetime64("2024-01-01T00:00", "us")


def trace(minutes, glucose):
    return {"time": START + (np.asarray(minutes) * 60e6).astype("m8[us]"), "glucose": np.asarray(glucose)}


def raised(result):
    return [alert["type"] for alert in result.alerts if alert["state"] == "raised"]


def filtered(path, **parameters):
    source, model = InputFile(str(path), Fields()), Glucose(**parameters)
    (series,) = source.series(model)
    assert not source.rejected
    return Filter(model).run(series.readings(model) | {"time": series.times.astype("M8[us]")})


def test_two_uploaders_keep_the_forecast_between_them():
    forecasts = filtered(CASES / "ns_two_devices.json")["forecast_30"]
    assert 105 <= forecasts.min() <= forecasts.max() <= 130


def test_two_sensors_raise_no_storm_of_predictions():
    result = filtered(CASES / "cgm_two_sensors.csv")
    assert sum(each.startswith("predicted") for each in raised(result)) <= 20
    assert np.sqrt(np.mean((result["forecast_30"][:-12:2] - result["reading"][12::2]) ** 2)) < 20


@pytest.mark.parametrize(
    "others",  # (first minute, spacing, offset) of each
    [
        [(0, 5, 15)],
        [(2.5, 5, -15)],
        [(4.3, 5, 30)],
        [(2, 5, 7)],
        [(600.7, 5, 15)],
        [(1, 5.01, 15)],
        [(2, 15, 15)],
        [(0.5, 1, 15)],
        [(1, 5, 15), (3, 5, -12)],
    ],
    ids=str,
)
@pytest.mark.parametrize("labelled", [False, True])
def test_sources_of_any_phase_that_drop_readings_make_no_trend(others, labelled):
    rng, parts = np.random.default_rng(0), []
    for label, (first, spacing, offset) in enumerate([(0, 5, 0), *others]):
        minutes = np.arange(first, 1440, spacing)
        parts += [(each, 120 + offset, label) for each in minutes[rng.random(len(minutes)) > 0.1]]
    minutes, glucose, labels = np.array(sorted(parts)).T
    result = Filter("glucose").run(trace(minutes, glucose) | ({"sensor": labels} if labelled else {}))
    settled = result["forecast_30"][minutes > others[0][0] + 120]
    assert glucose.min() - 5 < settled.min() <= settled.max() < glucose.max() + 5
    assert not result.alerts


def test_a_second_source_cannot_hide_an_urgent_low():
    result = Filter("glucose").run(trace([0, 0.5, 5, 5.5, 10, 10.5], [80, 62, 78, 58, 74, 53]))
    assert [each["time"] for each in result.alerts if each["type"] == "urgent_low"] == [
        "2024-01-01T00:10:30Z"
    ]


def test_the_nightscout_cases():
    assert not filtered(CASES / "nightscout_38.json").alerts
    in_mmol = raised(filtered(CASES / "nightscout_units_mmol.json"))
    assert [each for each in in_mmol if each != "predicted_high"] == ["high", "very_high"]
    for name in ("nightscout_api.csv", "nightscout_mongo.jsonl"):
        result = filtered(CASES / name)
        assert result["reading"].tolist() == list(range(120, 128))
        assert result["time"][0] == np.datetime64("2024-03-20T08:00")


@pytest.mark.parametrize("unit", ["mg/dL", "mmol/L"])
@pytest.mark.parametrize(
    ("values", "is_low"),
    [
        ([142, *[38] * 8, 143], False),
        ([110, 110, 25, 110], False),
        ([14, 15, 22], False),  # mmol/L, and does not say so
        ([70, 60, 50, 38], True),
        ([150, 130, 110, 90, 38], True),
        ([75, 75, 75, 38], True),
        ([38], True),
        ([142, *[None] * 24, 38], True),
        ([142, 39], True),
    ],
    ids=str,
)
def test_an_error_code_is_a_low_only_where_glucose_could_be(tmp_path, unit, values, is_low):
    entries = [{"sgv": sgv, "date": 1.7e12 + 3e5 * i} for i, sgv in enumerate(values) if sgv]
    (path := tmp_path / "entries.json").write_text(json.dumps(entries))
    result = filtered(path, unit=unit)
    assert ("urgent_low" in raised(result)) == is_low
    assert bool(result.rejected) != is_low
    assert all("error code" in each.detail for each in result.rejected)


@pytest.mark.parametrize(
    ("before", "limit", "least", "most"),
    [
        (range(130, 40, -15), 40, 30, 40),
        ([110] * 50, 40, 30, 40),
        ([], 39.6, 30, 40),  # 2.2 mmol/L
        (range(250, 400, 30), 400, 400, 470),
    ],
)
@pytest.mark.parametrize("estimate", [lambda y: Filter("glucose").run(y), lambda y: smooth("glucose", y)])
def test_a_run_at_the_sensors_limit_stays_physiological_and_unsure(estimate, before, limit, least, most):
    result, run = estimate([*before, *[limit] * 60, 1.1 * limit]), slice(len(before), -1)
    assert least < result["glucose"][run].min() <= result["glucose"][run].max() < most
    assert (result["glucose_sd"] / result["glucose"])[run].min() > 0.04
    assert abs(result["rate"][-2]) < 0.005 * limit


def test_at_15_minutes_a_warning_lapses_and_is_renewed():
    minutes = np.arange(0, 900, 15)
    result = Filter("glucose").run(trace(minutes, np.interp(minutes, [600, 660, 900], [120, 74, 71])))
    times = [np.datetime64(a["time"][:-1]) for a in result.alerts if a["type"] == "predicted_low"][::2]
    assert len(times) > 2
    assert (np.diff(times) == np.timedelta64(45, "m")).all()


def test_the_quiet_profile_tells_of_each_excursion_once():
    low, high = [68, 80, 66, 52, 78, 79, 65], [190, 165, 185, 260, 230, 270, 160, 200]
    y = np.concatenate([[110] * 3, low, [110] * 3, high, [110] * 3, low])
    assert raised(Filter("glucose", profile="quiet").run(y)) == [
        "low",
        "urgent_low",
        "high",
        "low",
        "urgent_low",
    ]
    more = Filter("glucose", profile="quiet", rules={"very_high": {"enabled": True}}).run(y)
    assert raised(more).count("very_high") == 1


@pytest.mark.parametrize("unit", ["mg/dL", "mmol/L"])
def test_the_quiet_profile_has_every_urgent_low_at_the_same_moment(unit):
    rng = np.random.default_rng(0)
    y = rng.integers(40, 90, 2000) / (1 if unit == "mg/dL" else 18)
    table = trace(rng.choice([0, 1, 5, 15, 200], 2000).cumsum(), y)
    standard, quiet = (
        [a for a in Filter("glucose", unit=unit, profile=each).run(table).alerts if a["type"] == "urgent_low"]
        for each in ("standard", "quiet")
    )
    assert quiet == standard != []


def with_gap(order):
    """18 readings come after the one that ends their gap. In it are an urgent low, a rise, and a fall."""
    rows = np.arange(200)
    table = trace(5 * rows, np.interp(rows, [90, 100, 112, 125], [110, 45, 230, 100]).round())
    return table, rows_of(table, np.r_[:100, 118, np.arange(100, 118)[::order], 119:200])


@pytest.mark.parametrize("order", [1, -1])
def test_backfill_informs_the_next_forecast_and_changes_no_measured_alert(order):
    table, late = with_gap(order)
    on_time, dropped = Filter("glucose").run(table), Filter("glucose").run(late)
    used = Filter("glucose", backfill=True).run(late)
    assert (len(dropped.rejected), used.rejected) == (18, [])
    np.testing.assert_array_equal(used.rows, dropped.rows)
    np.testing.assert_array_equal(outputs_of(used)[:101], outputs_of(dropped)[:101])
    # Only the first two, since a filter on time goes on to learn from the forecasts that it made in the gap.
    error, before = (
        abs(each["forecast_30"][101:103] - on_time["forecast_30"][119:121]) for each in (used, dropped)
    )
    assert error.mean() < before.mean() / 2
    ours, theirs = ([a for a in each.alerts if "reading" in a] for each in (used, dropped))
    assert ours == theirs


def test_backfill_takes_only_valid_readings_that_fall_in_a_gap():
    live = Filter("glucose", backfill=True)
    live.run(trace([*range(0, 100, 5), 400], [100] * 21))
    before = live.snapshot()
    refused = live.run(trace([50, 52, 95, 390], [45, 45, 100, 5.5])).rejected
    assert ([each.reason for each in refused], live.snapshot()) == (["late"] * 4, before)
    assert not live.run(trace(range(96, 400), [100] * 304)).rejected
    assert live.update(100, time="2024-01-01T03:00:30") == {}
    for parameters in ({"mode": "raw"}, {"variant": "kalman"}):
        with pytest.raises(ConfigError, match="backfill"):
            Filter("glucose", backfill=True, **parameters)


@pytest.mark.parametrize("flush", [0, 1000])
def test_backfill_is_the_same_after_a_replay_or_a_restart(flush):
    _, late = with_gap(1)
    rows = zip(late["time"].astype(str).tolist(), late["glucose"].tolist(), strict=True)
    packed = [msgpack.packb({"time": time, "glucose": value}) for time, value in rows]
    model, store, parts = Glucose(backfill=True), {}, Counter()
    whole = restored(model).process(records_of(packed, 0))
    for start, end in itertools.pairwise([0, 101, 105, 106, 119, 125, 200]):
        task = restored(model, store.items())
        if store and (first := task.journal.replay_from) < start:
            task.replay(records_of(packed[first:start], first))
        outputs = task.process(records_of(packed[start:end], start))
        parts.update([*outputs.estimates.values, *outputs.alerts.values, *outputs.dead_letters])
        store |= dict(task.journal.changes(flush))
    assert parts == Counter([*whole.estimates.values, *whole.alerts.values])


def test_a_key_that_the_release_stored_carries_on_with_the_new_settings():
    golden = msgpack.unpackb((CASES.parent / "golden/snapshot-v1-glucose-0.msgpack").read_bytes())
    live = Filter("glucose", profile="quiet", backfill=True)
    live.restore(golden["snapshot"])
    estimate = live.update(**golden["reading"])
    for name in (
        "glucose",
        "glucose_sd",
        "rate",
        "forecast_60",
        "forecast_30_lo",
        "low_warning",
        "time_in_range",
    ):
        assert estimate[name] == pytest.approx(golden["estimate"][name], rel=1e-5, abs=1e-9)
    assert live.update(45, key=estimate["key"])["nadir"] == 45


def test_hindsight_improves_a_calibrated_current_and_reaches_before_the_first_fingerstick():
    model, errors = Glucose(mode="raw", unit="mmol/L"), []
    for seed in range(12):
        simulation = model.simulate(900, np.random.default_rng(seed))
        live, whole = Filter(model).run(simulation.readings), smooth(model, simulation.readings)
        assert np.isnan(live["glucose"][0]) and np.isfinite(whole["glucose"]).all()
        assert whole["glucose"][-1] == pytest.approx(live["glucose"][-1])
        before, after = (np.log(each["glucose"] / simulation.truth["glucose"])[3:] for each in (live, whole))
        z = after * (whole["glucose"] / whole["glucose_sd"])[3:]
        errors.append([np.mean(before**2 - after**2), np.mean(z**2) - 1])
    (gain, excess), (gain_se, excess_se) = np.mean(errors, 0), np.std(errors, 0, ddof=1) / np.sqrt(12)
    assert gain > 2 * gain_se
    assert abs(excess) < 4 * excess_se
    assert np.isnan(smooth(model, {"isig": [20.0, 21.0]})["glucose"]).all()
