"""The limits mean the same in the models that apply them inside their steps, and restarts are counted."""

import numpy as np
import pytest

from driftline import ConfigError, Filter
from driftline.formats.frames import decode_table
from driftline.formats.records import Fields
from driftline.models import create_model
from driftline.runtime.processing.pipeline import Pipeline

T, AT = np.arange(300), 200
GIVEN = {"obs_var": 1, "level_var": 0.02}
HOURLY = {"step": "1h"}


def simulated(name, steps=300, **settings):
    """The readings, and the first input's column of them."""
    readings = create_model(name, settings).simulate(steps, np.random.default_rng(0)).readings
    return readings, next(iter(readings.values()))


def restarts(name, table, **settings):
    """The rows that `driftline_filter_resets_total` counts."""
    pipeline = Pipeline(create_model(name, settings), {})
    observations, _ = decode_table(table, Fields(), pipeline.model)
    rows = np.arange(len(observations))
    return [row for row in rows.tolist() if pipeline.advance(observations.take(rows == row)).resets]


def seconds(offsets):
    return np.datetime64("2020-01-01", "s") + offsets


@pytest.mark.parametrize(
    ("name", "settings", "learned", "default"),
    [
        ("level", {}, "obs_var", 10),
        ("arma", {}, "shock_sd", 10),
        ("arma", {}, "mean", 10),
        ("arma", {"shock_sd": 1}, "ar_1", 10),
        ("seasonal", HOURLY, "persistence", 10),
        ("market_maker", {}, "volatility", 10),
        ("tick_price", {}, "noise", 30),
        ("cppi", {}, "jump_rate", 4),
    ],
)
@pytest.mark.parametrize("limit", [None, 40])
def test_learning_stops_at_so_many_repeats(name, settings, learned, default, limit):
    readings, values = simulated(name, **settings, **({"persistence": 0.5} if name == "seasonal" else {}))
    if name == "seasonal":  # a flat pattern, so that standing still is no anomaly
        values[:] = np.convolve(np.random.default_rng(0).uniform(-1, 1, 300), [1, 1, 1], "same")
        values[AT] = 0.5
    values[AT:] = values[AT] + 0.01 * (values[AT] == values[AT - 1])  # the run starts here
    estimates = Filter(name, **settings, **({"stuck_after": limit} if limit else {})).run(readings)[learned]
    last_change = np.flatnonzero(np.abs(np.diff(estimates)) > 1e-12 * np.abs(estimates[1:]))[-1] + 1
    lag = name in ("seasonal", "market_maker")  # these publish the value that they used
    assert last_change == AT + (limit or default) - 1 + lag


@pytest.mark.parametrize(("name", "spread"), [("trend", "noise_sd"), ("inattention", "wealth_sd")])
def test_a_stuck_feed_erases_the_noise_only_if_allowed_to(name, spread):
    values = np.append(np.random.default_rng(0).normal(size=100), np.zeros(1000))
    guarded, unguarded = (Filter(name, **each).run(values)[spread] for each in ({}, {"stuck_after": 10**6}))
    assert guarded[-1] > 0.8 * guarded[99] and unguarded[-1] < 0.5 * unguarded[99]


@pytest.mark.parametrize(
    ("name", "settings", "estimate"),
    [
        ("level", {}, "level"),
        ("level", GIVEN, "level"),
        ("arma", {}, "forecast"),
        ("arma", {"shock_sd": 1}, "forecast"),
        ("inattention", {}, "wealth"),
        ("inflation", {}, "trend"),
        ("present_value", {}, "expected_growth"),
        ("tick_price", {"jump_rate": 0}, "value"),
        ("cppi", {}, "jump_mean"),
    ],
)
def test_a_reading_is_an_outlier_just_beyond_the_limit(name, settings, estimate):
    readings, values = simulated(name, AT, **settings)
    history = Filter(name, **settings, outlier_limit=1e9)
    history.run(readings)

    def after(value, limit):
        live = Filter(name, **settings, outlier_limit=limit)
        live.restore(history.snapshot())
        return live.update(value)

    far = values[-1] * 3 if name == "present_value" else values[-1] + 15 * np.std(np.diff(values[-50:]))
    size = abs(after(far, 1e9)["surprise" if name == "tick_price" else "residual"])
    kept, dropped, missing = (after(x, size * k)[estimate] for x, k in ((far, 1.01), (far, 0.99), (None, 1)))
    assert abs(dropped - missing) < 0.1 * abs(kept - missing)


@pytest.mark.parametrize(
    ("name", "settings", "estimate", "factor"),
    [
        ("realized_volatility", {}, "forecast_volatility", 1e6),
        ("market_maker", {}, "signal", 1.1),
        ("glucose", {}, "glucose_sd", 2.01),
    ],
)
def test_an_outlier_that_is_cut_back_counts_for_more_under_a_wider_limit(name, settings, estimate, factor):
    readings, values = simulated(name, AT + 1, **settings)
    clean = Filter(name).run(readings)[estimate][AT]
    values[AT] *= factor
    narrow, usual, wide = (
        abs(Filter(name, **each).run(readings)[estimate][AT] - clean)
        for each in ({"outlier_limit": 4}, {}, {"outlier_limit": 12})
    )
    assert narrow < usual < wide


@pytest.mark.parametrize(
    ("name", "settings", "default"),
    [
        ("level", GIVEN | {"outlier_limit": 5}, 4),
        ("arma", {"shock_sd": 1}, 5),
        ("inattention", {"shock_sd": 1}, 5),
        ("inflation", {}, 5),
        ("present_value", {}, 5),
        ("realized_volatility", {}, 3),
    ],
)
@pytest.mark.parametrize("limit", [None, 2])
def test_so_many_outliers_in_a_row_start_the_key_again(name, settings, default, limit):
    readings, values = simulated(name, AT + 6)
    values[AT:] = (np.abs(values[AT:]) + 1) * 1e30 if name[0] in "pr" else values[AT:] + 1e4
    settings = settings | ({"restart_after": limit} if limit else {})
    assert restarts(name, readings, **settings)[0] == AT + (limit or default) - 1


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("level", {}),
        pytest.param("trend", {}, marks=pytest.mark.slow),
        ("seasonal", {"periods": 24}),
        ("tick_price", {}),
    ],
)
def test_a_new_level_is_followed_and_is_no_restart(name, settings):
    values = np.round(
        100 + np.random.default_rng(0).uniform(-0.05, 0.05, 700) + 20 * (np.arange(700) >= 600), 2
    )
    live, column = Filter(name, **settings), "price" if name == "tick_price" else "value"
    estimate = {"level": "level", "tick_price": "value"}.get(name, "trend")
    assert live.run(values)[estimate][-1] == pytest.approx(120, abs=0.5)
    assert restarts(name, {column: values}, **settings) == []


@pytest.mark.parametrize("lag", [0, 5])
def test_level_starts_again_when_a_new_level_does_not_help(lag):
    values = np.where(T < AT, np.random.default_rng(0).uniform(-1, 1, 300), 1e30 * (-1) ** T)
    assert restarts("level", {"value": values}, lag=lag) == [AT + 3]
    assert restarts("level", {"value": values}, lag=lag, restart_after=7) == [AT + 6]


@pytest.mark.parametrize("name", ["arma", "inattention", "inflation", "present_value", "trend"])
def test_a_start_after_a_long_gap_is_counted(name):
    table = simulated(name, 60)[0] | {"time": seconds(T[:60] + 20_000 * (T[:60] >= 40))}
    assert restarts(name, table, step="1s") == [40]


def test_the_l1_trend_counts_its_restart_and_still_fits():
    settings = type(create_model("trend", {})).examples[1]
    table = {
        "value": np.tile([1.0, -1], 30) + 500 * (T[:60] >= 40),
        "time": seconds(T[:60] + 10**7 * (T[:60] >= 40)),
    }
    assert restarts("trend", table, **settings) == [40]
    assert Filter("trend", **settings).run(table)["trend"][45:] == pytest.approx(500, abs=1)


def test_arma_mends_a_stored_key_whose_coefficients_can_learn_no_more():
    pipeline = Pipeline(create_model("arma", {}), {})
    observations, _ = decode_table(simulated("arma")[0], Fields(), pipeline.model)
    assert pipeline.advance(observations).resets == 0
    pipeline.table.states["learned"][0, 0, -1] = 1.5
    pipeline.table.states["cov"][0, -1, -1] = 0.55  # where a shock's variance settles under that `ma`
    pipeline.advance(observations)
    assert pipeline.table.states["learned"][0, 0, -1] < 1
    assert pipeline.table.states["cov"][0, -1, -1] < 0.1


@pytest.mark.parametrize("name", ["arma", "market_maker"])
def test_a_start_spoilt_by_a_wild_reading_is_counted(name):
    readings, values = simulated(name, 60)
    values[1] = 1e9
    assert restarts(name, readings) == [13]


def test_tick_price_counts_a_new_tick_and_a_new_scale():
    assert len(restarts("tick_price", simulated("tick_price", tick_size=1e-4)[0])) == 1
    readings, prices = simulated("tick_price", jump_rate=0)
    prices[AT:] += np.random.default_rng(1).integers(-500, 500, 100) / 100
    assert AT < restarts("tick_price", readings)[0] < AT + 30


def test_seasonal_counts_learning_its_pattern_afresh():
    values = np.random.default_rng(0).uniform(-1, 1, 600) + 10 * np.sin(2 * np.pi * np.arange(600) / 24)
    values[59:62] += 50
    assert len(restarts("seasonal", {"value": values}, **HOURLY)) == 1


def test_cppi_counts_starting_from_1_after_ruin():
    assert restarts("cppi", {"price": [100.0, 100, 1e-9, 1e-9]}, term=3, multiplier=20) == [3]


@pytest.mark.parametrize("limits", [{"outlier_limit": 1}, {"stuck_after": 1}, {"restart_after": 1}])
def test_no_limit_hides_an_urgent_low_from_glucose(limits):
    alerts = Filter("glucose", **limits).run([150, 151, 150, 45, 45, 45]).alerts
    assert [(each["time"], each["state"]) for each in alerts if each["type"] == "urgent_low"] == [
        (3, "raised")
    ]


def test_a_glucose_variant_with_no_use_for_a_limit_refuses_it():
    with pytest.raises(ConfigError, match="outlier_limit: variant 'kalman'"):
        Filter("glucose", variant="kalman", outlier_limit=3)
