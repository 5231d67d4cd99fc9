"""`seasonal` on values as they come: bounded, proportional, on a local clock, sharp or drifting."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from driftline import ConfigError, Filter
from support.results import raised

DAY, WEEK = 24, 168
T = np.arange(8 * WEEK)
NOISE = np.random.default_rng(0).normal(size=len(T))
PATTERN = 50 + 10 * np.sin(2 * np.pi * T / DAY)


def case(name):
    return pd.read_csv(Path(__file__).parents[1] / "cases" / f"{name}.csv")


def restarts(result):
    return np.isnan(result["loglik"][5:]).any()


def test_the_pattern_follows_the_local_clock():
    feed = case("dst_daily_pattern")
    assert not Filter("seasonal", timezone="Europe/Berlin").run(feed).alerts
    assert Filter("seasonal").run(feed).alerts


@pytest.mark.parametrize(("start", "period"), [("03-01", "1d"), ("10-01", "1d"), ("03-01", "tide")])
def test_a_forecast_across_a_clock_change_keeps_to_local_days_but_not_for_a_tide(start, period):
    times = pd.date_range(f"2024-{start}", periods=40 * DAY, freq="h", tz="Europe/Berlin")
    y = np.sin(2 * np.pi * (times.hour.to_numpy() / DAY if period == "1d" else T[: len(times)] / 12.42))
    tides = {"periods": "12.42h,25.82h", "harmonics": [10, 26]} if period == "tide" else {}
    ours = Filter("seasonal", horizon=48, timezone="Europe/Berlin", **tides).run(
        pd.DataFrame({"time": times, "value": y})
    )
    # An hour's slip would miss by 0.26.
    assert abs(ours["forecast"][:-48] - y[48:])[2 * WEEK :].max() < 0.01


@pytest.mark.parametrize("name", ["solar_nights", "weekend_zero"])
def test_no_forecast_is_below_the_floor(name):
    ours = Filter("seasonal", floor=0).run(case(name))
    assert not ours.rejected and min(ours[each][30:].min() for each in ("forecast", "forecast_lo")) == 0


def test_under_log_the_band_grows_with_the_series():
    feed = case("growing_multiplicative")
    ours, y = Filter("seasonal", transform="log").run(feed), feed["value"].to_numpy()[-90:]
    assert np.mean((ours["forecast_lo"][-91:-1] <= y) & (y <= ours["forecast_hi"][-91:-1])) >= 0.8


def test_a_wild_first_reading_does_not_hide_a_later_incident():
    ours = Filter("seasonal", step="1m").run(case("first_reading_sentinel")["value"].to_numpy())
    assert raised(ours, "outlier") == [300] and ours["forecast_sd"][100] < 0.2


def with_covariates(holiday, heat, **settings):
    data = {
        "value": PATTERN + NOISE - 30 * holiday + 2 * heat,
        "holiday": holiday,
        "heat": heat,
    }
    return Filter("seasonal", step="1h", covariates="holiday,heat", **settings).run(data), data["value"]


def test_covariates_are_least_squares_and_a_holiday_is_no_anomaly():
    holiday, heat = 1.0 * np.isin(T // DAY, [0, 24, 40]), np.random.default_rng(1).normal(280, 5, len(T))
    fixed = {"periods": "1d", "harmonics": 1, "memory": 1e6, "trend_memory": 1e6, "persistence": 0}
    ours, y = with_covariates(holiday, heat, **fixed)
    angles = 2 * np.pi * T / DAY
    design = np.column_stack([holiday, heat, np.ones(len(T)), T - T[-1], np.sin(angles), np.cos(angles)])
    weights, squares = np.linalg.lstsq(design, y)[:2]
    found = [ours[name][-1] for name in ("effect_holiday", "effect_heat", "trend")]
    assert found == pytest.approx(weights[:3], abs=0.01)
    error = np.sqrt(squares[0] / len(T) * np.linalg.inv(design.T @ design)[2, 2])
    assert ours["trend_sd"][-1] == pytest.approx(error, rel=0.1)
    assert not raised(ours, "anomaly")


def test_a_first_holiday_and_a_covariate_that_starts_with_rounding_error_raise_nothing():
    heat = np.where(T < 100, 1e-16 * NOISE[::-1], np.random.default_rng(1).normal(0, 5, len(T)))
    ours, _ = with_covariates(1.0 * (T // DAY == 40), heat, periods="1d", harmonics=1)
    assert not raised(ours, "anomaly") and np.isnan(ours["effect_holiday"][40 * DAY - 1])
    assert ours["effect_holiday"][-1] == pytest.approx(-30, abs=1.5)  # 24 readings leave an error of 0.3


def test_a_lone_wild_covariate_is_stepped_over():
    heat = np.random.default_rng(1).normal(0, 5, len(T))
    data = {"value": PATTERN + NOISE + 2 * heat, "holiday": 0 * T, "heat": np.where(T == 900, 1e12, heat)}
    ours = Filter("seasonal", step="1h", covariates="holiday,heat", periods="1d", harmonics=1).run(data)
    assert not raised(ours, "anomaly") and np.isnan(ours["loglik"][900])
    assert ours["effect_heat"][901] == pytest.approx(ours["effect_heat"][899], abs=0.01)


def test_a_covariate_may_not_take_the_name_of_the_reading():
    with pytest.raises(ConfigError, match="covariates: the name 'value'"):
        Filter("seasonal", covariates="value")


MINUTES = np.arange(0, 21 * 1440, 5)
SHARP = {
    "square": 20.0 + 60 * (abs(MINUTES % 1440 - 800) < 270),
    "noisy square": 60 * (abs(MINUTES % 1440 - 800) < 270) + np.resize(NOISE, len(MINUTES)) / 10,
    "nightly spike": 50 * (MINUTES % 1440 == 180) + np.resize(NOISE, len(MINUTES)),
}


@pytest.mark.parametrize("name", SHARP)
def test_a_sharp_edge_that_recurs_stops_being_news_but_a_new_one_is_not_excused(name):
    y, at = SHARP[name].copy(), len(MINUTES) - 20
    y[at] += 60
    ours = Filter("seasonal").run({"time": 1.7e9 + 60 * MINUTES, "value": y})
    assert np.flatnonzero(ours["departure"] > 4)[-1] == at
    quiet = slice(14 * 288, at)  # after the two weeks of learning
    assert ours["departure"][quiet].max() < 4 and ours["surprise"][quiet].max() < 6


DAYS = np.arange(40 * 96) / 96
WAVE, LATER = np.sin(2 * np.pi * DAYS), np.maximum(DAYS - 20, 0)
DRIFTS = {"steep": WAVE + 3 * DAYS, "new slope": WAVE + LATER, "swelling": WAVE * (1 + LATER / 10)}


@pytest.mark.parametrize("name", DRIFTS)
def test_a_clean_drifting_cycle_does_not_restart(name):
    y = DRIFTS[name] + np.resize(NOISE, len(DAYS)) / 100
    ours = Filter("seasonal", step="15m").run(y)
    assert not restarts(ours) and abs(ours["forecast"][:-1] - y[1:])[-96:].mean() < 0.05
    assert name != "steep" or not ours.alerts
