from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import driftline
from driftline import ConfigError, Filter
from driftline.declare.chart import describe_chart
from driftline.errors import StateError
from driftline.models.general.level import Level
from support.results import raised

CASES = Path(__file__).parents[1] / "cases"
KNOWN = {"obs_var": 0.25, "level_var": 0.01}
WALK = np.random.default_rng(0).normal(0, [0.1, 0.5], (300, 2))
Z = 8 + WALK[:, 0].cumsum() + WALK[:, 1]
FROM_Z = {"log": np.exp, "count": lambda z: z * z / 4 - 3 / 8}


def run(data, **settings):
    return Filter(Level(**KNOWN | settings)).run(data)


def test_a_plain_model_gains_only_the_forecasts_band():
    ours = run(Z)
    assert [name for name in ours.estimates if name.endswith("_lo")] == ["forecast_lo"]
    band = stats.norm.interval(0.9, ours["forecast"], ours["forecast_sd"])
    np.testing.assert_allclose([ours["forecast_lo"], ours["forecast_hi"]], band, rtol=1e-4)


def test_under_log_the_forecast_is_lognormal():
    plain, ours = run(Z), run(np.exp(Z), transform="log")
    law = stats.lognorm(plain["forecast_sd"][:-1], scale=np.exp(plain["forecast"][:-1]))
    np.testing.assert_allclose(ours["loglik"][1:], law.logpdf(np.exp(Z[1:])))
    for name, share in (("forecast_lo", 0.05), ("forecast", 0.5), ("forecast_hi", 0.95)):
        np.testing.assert_allclose(ours[name][:-1], law.ppf(share), rtol=1e-4)
    np.testing.assert_allclose(ours["level_sd"], plain["level_sd"] * ours["level"])


def test_under_count_the_density_of_the_next_reading_adds_up_to_one():
    grid = np.arange(0.05, 60, 0.1)
    data = {"key": np.tile(np.arange(600), 2), "value": np.append(np.full(600, 16), grid)}
    assert np.exp(run(data, transform="count")["loglik"][600:]).sum() * 0.1 == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("transform", FROM_Z)
def test_smoothing_and_fitting_are_those_of_the_transformed_series(transform):
    back = FROM_Z[transform]
    plain = driftline.smooth(Level(**KNOWN), Z)
    ours = driftline.smooth(Level(**KNOWN, transform=transform), back(Z))
    np.testing.assert_allclose(ours["level"], back(plain["level"]))
    np.testing.assert_allclose(ours["level_hi"], back(plain["level"] + 1.6449 * plain["level_sd"]))
    found = driftline.fit(Level(transform=transform), back(Z))
    assert found.estimates == pytest.approx(driftline.fit(Level(), Z).estimates, rel=0.01)


def test_a_lag_looks_back_on_the_filters_scale():
    ours = run(np.exp(Z), transform="log", lag=5)
    assert ours["delayed_level"][-1] == pytest.approx(
        np.exp(driftline.smooth(Level(**KNOWN), Z)["level"][-6])
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"transform": "log"}, ["above 0", "above 0"]),
        ({"transform": "count"}, ["below `floor`"]),
        ({"floor": 0, "ceiling": 2}, ["below `floor`", "above `ceiling`"]),
    ],
)
def test_an_impossible_reading_is_refused_and_changes_nothing(settings, words):
    y = np.array([1, -1, 0, 3, np.nan, 2])
    ours = run(y, **settings)
    assert all(word in each.detail for word, each in zip(words, ours.rejected, strict=True))
    np.testing.assert_array_equal(ours["level"], run(y[ours.rows], **settings)["level"])


def test_bounds_cut_the_bands_and_may_be_added_to_a_running_key():
    first, second = Filter(Level(**KNOWN)), Filter(Level(**KNOWN, floor=0, ceiling=1))
    first.run([0.2, 0.8])
    second.restore(first.snapshot())
    ours, plain = second.update(0.4), first.update(0.4)
    assert (ours["forecast_lo"], ours["forecast"], ours["forecast_hi"]) == (0, plain["forecast"], 1)
    with pytest.raises(StateError, match="put back `transform`"):
        Filter(Level(**KNOWN, transform="log")).restore(first.snapshot())


@pytest.mark.parametrize(("bounds", "start"), [({}, 0), ({"floor": -180}, -180)])
def test_an_angle_is_followed_through_whole_turns(bounds, start):
    turning = 20 * Z + 3 * np.arange(len(Z))
    turning[100] += 100
    turning[50] = np.nan
    plain, ours = run(turning), run(turning % 360, transform="angle", **bounds)
    np.testing.assert_allclose(ours["level"], (plain["level"] - start) % 360 + start)
    np.testing.assert_allclose(ours["forecast_hi"] - ours["forecast"], 1.6449 * plain["forecast_sd"])
    np.testing.assert_allclose(ours["loglik"], plain["loglik"])


def test_a_counter_gives_its_rate_through_resets_gaps_and_repeated_times():
    seconds = 1.7e9 + np.array([0, 10, 20, 30, 40, 40, 50, 70])
    data = {"time": seconds, "value": [500, 520, np.nan, 580, 7, 9, 37, 117]}
    rates = np.array([np.nan, 2, np.nan, 3, np.nan, np.nan, 3, 4])
    plain, ours = run(rates), run(data, transform="rate")
    np.testing.assert_array_equal(ours["rate"], rates)
    np.testing.assert_allclose(ours["level"], plain["level"])
    assert ours["loglik"][-1] == pytest.approx(plain["loglik"][-1] - np.log(20))
    assert run([5, 8, 12], transform="rate")["rate"][1:].tolist() == [3, 4]
    smoothed = driftline.smooth(Level(**KNOWN, transform="rate"), data)
    np.testing.assert_allclose(smoothed["level"], driftline.smooth(Level(**KNOWN), rates)["level"])
    assert describe_chart(Level(transform="rate"))[0]["series"][0]["column"] == "rate"


def test_a_north_wind_is_not_averaged_to_south():
    ours = Filter(Level(transform="angle")).run(pd.read_csv(CASES / "wind_direction.csv"))
    assert np.median(abs((ours["level"] + 180) % 360 - 180)) < 10


def test_lognormal_latencies_are_not_outliers_under_log():
    ours = Filter(Level(transform="log")).run(pd.read_csv(CASES / "latency_lognormal.csv"))
    assert len(raised(ours, "outlier")) <= 3 and (ours["forecast_lo"][20:] > 0).all()


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ConfigError, match="cannot smooth an angle"):
        driftline.smooth(Level(**KNOWN, transform="angle"), Z)
    with pytest.raises(ConfigError, match="simulates plain values"):
        Level(floor=0).simulate(5, np.random.default_rng(0))
    with pytest.raises(ConfigError, match="ceiling: should be above the floor, 0"):
        Level.parse({"transform": "log", "ceiling": 0})
