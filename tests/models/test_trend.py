"""What the trend model promises with its defaults."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from driftline import Filter
from driftline.errors import ConfigError

T = np.arange(200)


def noise(seed=0, steps=200):
    return np.random.default_rng(seed).normal(size=steps)


def dates(data, **parameters):
    alerts = Filter("trend", **parameters).run(data).alerts
    return [alert["change_time"] for alert in alerts if alert["state"] == "raised"]


@given(seed=st.integers(0, 99), at=st.integers(30, 180), power=st.floats(1, 9), sign=st.sampled_from([-1, 1]))
@example(seed=71, at=180, power=2, sign=1)  # its first readings once passed for a small, earlier shift
def test_a_jump_of_any_size_is_announced_once_and_dated(seed, at, power, sign):
    assert dates(noise(seed) + sign * 10**power * (at <= T)).count(at) == 1


@given(seed=st.integers(0, 99), at=st.integers(30, 180), power=st.floats(0.7, 50))
def test_a_lone_outlier_is_not_a_change(seed, at, power):
    assert not [date for date in dates(noise(seed) + 10**power * (at == T)) if abs(date - at) < 5]


def test_p_change_reaches_the_confidence_at_the_announcement_and_then_falls():
    run = Filter("trend").run(np.tile([1.0, -1], 100) + 8 * (T >= 100))
    (at,) = np.flatnonzero(run["change"])
    assert run["p_change"][at] >= 0.9
    assert max(run["p_change"][20:100].max(), run["p_change"][at + 5 :].max()) < 0.2


def test_a_new_noise_sd_takes_effect_on_a_stored_key():
    before, after = Filter("trend", noise_sd=5), Filter("trend", noise_sd=1)
    before.run(noise())
    after.restore(before.snapshot())
    assert after.update(0.0)["noise_sd"] == pytest.approx(1)


@pytest.mark.parametrize("gap", [3, 4, 8])
@pytest.mark.parametrize("second", [12, -12])
def test_close_changes_get_an_alert_each(gap, second):
    assert sorted(dates(noise() + 12 * (T >= 100) + second * (100 + gap <= T))) == [100, 100 + gap]


@pytest.mark.parametrize("slope", [0.2, 2, 1e4])
def test_a_turn_is_announced_once(slope):
    series = [noise(seed) + slope * np.maximum(T - 100, 0) for seed in range(9)]
    found = [dates(y) for y in series]
    assert sum(len(each) == 1 for each in found) >= 7  # one series in forty has a false alert too
    # One date errs by 4 at the gentlest slope.
    assert np.median(np.concatenate(found)) == pytest.approx(101, abs=6)
    assert np.median([Filter("trend").run(y)["slope"][-1] for y in series]) == pytest.approx(slope, abs=0.01)


@settings(max_examples=10)
@given(power=st.integers(-40, 40), offset=st.sampled_from([0, 1e6]))
def test_units_do_not_matter(power, offset):
    y = noise() + 5 * (T >= 100)
    plain, scaled = Filter("trend").run(y), Filter("trend").run((y + offset) * 10.0**power)
    np.testing.assert_allclose(scaled["trend"][20:] / 10.0**power - offset, plain["trend"][20:], atol=0.1)


@pytest.mark.parametrize("method", ["fearnhead_clifford", "top_k"])
def test_a_long_stream_keeps_finding_changes(method):
    truth = np.arange(250, 6000, 250)
    found = np.array(dates(noise(steps=6000) + 4 * (np.arange(6000) // 250 % 2), method=method))
    errors = np.abs(found - truth[:, None]).min(axis=1)
    assert errors.max() <= 20 and np.sum(errors > 3) <= 3  # noise misdates about one jump in fifty
    assert len(found) <= len(truth) + 2


def test_a_random_walk_is_not_a_string_of_changes():
    assert len(dates(noise(steps=2000).cumsum())) <= 2


def test_a_stuck_sensor_does_not_erase_the_noise():
    y = np.concatenate([noise(), np.zeros(2000), noise(1) + 8 * (T >= 100)])
    assert dates(y) == [2300]


def test_noiseless_readings():
    assert dates(5.0 * (T >= 100)) == [100]
    assert dates(5.0 * (T == 100)) == []


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_noise_scale_is_learned_again(factor):
    run = Filter("trend").run(np.append(noise(), factor * noise(1)))
    assert run["noise_sd"][[199, -1]] == pytest.approx([1, factor], rel=0.25)


def test_elapsed_time_drives_the_trend():
    minutes = np.cumsum(np.random.default_rng(0).integers(1, 20, len(T)))
    table = {"time": np.datetime64("2020-01-01", "m") + minutes, "value": 3 * minutes + noise()}
    run = Filter("trend", step="1m", change_rate=1e-4).run(table)
    assert run["slope"][-1] == pytest.approx(3, abs=0.01)
    assert not run.alerts
    np.testing.assert_array_equal(run["delayed_time"][10:], run["time"][:-10])


def test_silence_is_not_a_change():
    minutes = np.datetime64("2020-01-01", "m") + T + 5000 * (T >= 100)
    assert dates({"time": minutes, "value": noise()}, step="1m") == []


def test_hindsight_improves_the_estimate():
    truth = 3.0 * (np.arange(1000) // 50 % 2)
    run = Filter("trend").run(truth + noise(steps=1000))
    assert np.mean((run["delayed_trend"][10:] - truth[:-10]) ** 2) < 0.6 * np.mean(
        (run["trend"] - truth) ** 2
    )


def test_a_coefficient_is_tracked_beside_an_intercept():
    x, beta = 0.01 * noise(1, 600), np.where(np.arange(600) < 300, 0.5, 2.0)
    y = 0.3 + beta * x + 0.005 * noise(2, 600)
    x[400] = np.nan
    run = Filter("trend").run({"value": y, "regressor": x})
    assert run["trend"][[299, 599]] == pytest.approx([0.5, 2], abs=0.2)
    assert np.isnan(run["loglik"][400])


def test_too_large_a_tree_is_refused():
    with pytest.raises(ConfigError, match="lookahead"):
        Filter("trend", lookahead=8)


@pytest.mark.parametrize("seed", range(5))
def test_the_nile_fell_at_the_end_of_the_1890s(data, seed):
    nile = pd.read_csv(data / "macro/nile.csv")
    years = [nile.year[date] for date in dates(nile.volume.to_numpy(float), seed=seed)]
    assert len(years) <= 2
    assert any(1897 <= year <= 1900 for year in years)


def test_the_well_log_changes_that_most_annotators_marked_are_found(data):
    labels = pd.read_csv(data / "changepoints/tcpd_labels.csv").query("series == 'well_log'")
    votes = labels["index"].value_counts()
    found = np.array(dates(pd.read_csv(data / "changepoints/tcpd_well_log.csv").value.to_numpy()))
    assert max(np.abs(found - index).min() for index in votes.index[votes >= 3]) <= 5
    assert np.mean([np.abs(votes.index - date).min() <= 5 for date in found]) > 2 / 3
