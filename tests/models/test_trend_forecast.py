"""The trend model's forecasts, and its transformed scales."""

import numpy as np
import pytest

from driftline import Filter
from driftline.filters.gaussian import polynomial
from driftline.models.general.trend import Trend
from driftline.testing.feeds import simulate
from support.sampling import assert_mean

T = np.arange(200)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=len(T))


@pytest.mark.parametrize("column", range(3))
def test_the_reach_of_coming_changes_is_their_sum(column):
    expected = sum(polynomial.carry(0, column, age) ** 2 for age in range(1, 38))
    assert polynomial.summed_squares(column, 37) == pytest.approx(expected)


def test_without_changes_the_forecast_is_that_of_least_squares():
    y, ahead = 0.5 * T + noise(), np.array([T[-1] + 30, 1])
    run = Filter("trend", horizon=30, change_rate=1e-12).run(y)
    design = np.vander(T, 2)
    sd = run["noise_sd"][-1] * np.sqrt(1 + ahead @ np.linalg.solve(design.T @ design, ahead))
    assert run["forecast"][-1] == pytest.approx(ahead @ np.polyfit(T, y, 1), abs=0.1)
    assert run["forecast_sd"][-1] == pytest.approx(sd, rel=0.02)


def test_missing_readings_leave_the_forecast_for_a_time_as_it_was():
    y = 0.5 * T + noise().cumsum()
    stepped = Filter("trend").run(np.append(y, [np.nan] * 99))
    for horizon in (2, 10, 100):
        direct = Filter("trend", horizon=horizon).run(y)
        row = len(T) + horizon - 2
        assert stepped["forecast"][row] == pytest.approx(
            direct["forecast"][-1], abs=0.05 * direct["forecast_sd"][-1]
        )
        assert stepped["forecast_sd"][row] == pytest.approx(direct["forecast_sd"][-1], rel=0.05)


def test_a_missing_reading_at_the_same_time_changes_no_forecast():
    times = np.datetime64("2020-01-01", "m") + np.append(T, T[-1])
    run = Filter("trend", step="1m").run({"time": times, "value": np.append(noise().cumsum(), np.nan)})
    assert run["forecast"][-1] == pytest.approx(run["forecast"][-2], abs=0.02)


def test_the_band_allows_for_changes_to_come():
    series, horizon = 40, 100
    table, _ = simulate(Trend(), series, 300)
    run = Filter("trend", horizon=horizon).run(table)
    y, low, high = (x.reshape(-1, series) for x in (table["value"], run["forecast_lo"], run["forecast_hi"]))
    inside = ((low[:-horizon] <= y[horizon:]) & (y[horizon:] <= high[:-horizon]))[20:].mean(axis=0)
    assert_mean(inside, 0.9)


def test_a_key_that_often_turns_gets_a_wider_band():
    turning = np.cumsum(np.where(T // 30 % 2, 2.0, -2.0))
    steady, turns = (
        Filter("trend", horizon=50).run(y + noise())["forecast_sd"][-1] for y in (2.0 * T, turning)
    )
    assert turns > 2 * steady


def test_there_is_no_forecast_with_a_regressor():
    run = Filter("trend").run({"value": noise() + noise(1), "regressor": noise(1)})
    assert np.isnan(run["forecast"]).all() and np.isfinite(run["trend"]).all()


@pytest.mark.slow
def test_growth_is_a_line_on_the_log_scale_and_stops_at_a_ceiling():
    y = np.exp(0.02 * T + 0.05 * noise())
    run = Filter("trend", transform="log", horizon=50).run(y)
    assert not run.alerts
    assert run["slope"][-1] == pytest.approx(0.02, rel=0.02)
    assert run["forecast"][-1] == pytest.approx(np.exp(0.02 * 249), rel=0.05)
    assert 0 < run["forecast_lo"][-1] < run["forecast"][-1] < run["forecast_hi"][-1]
    assert Filter("trend", ceiling=100, horizon=500).run(0.4 * T + noise())["forecast"][-1] == 100
