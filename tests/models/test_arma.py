import numpy as np
import pytest
import statsmodels.api as sm

from driftline import ConfigError, Filter, fit
from driftline.models.general.arma import Arma
from support.results import assert_recovered, raised
from support.sampling import as_keys

TRUTH = {"ar": [0.9, -0.3], "ma": [0.4], "mean": 5.0, "shock_sd": 2.0}


def simulated(steps, seed=0, **parameters):
    return Arma(**TRUTH | parameters).simulate(steps, np.random.default_rng(seed)).readings["value"]


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_and_forecasts_are_exact_with_readings_missing(seed):
    rng = np.random.default_rng(seed)
    first, second, ma = rng.uniform(-0.95, 0.95, 3)
    given = TRUTH | {"ar": [first + second, -first * second], "ma": [ma]}
    y = np.where(rng.random(60) < 0.2, np.nan, simulated(60, seed, **given))
    peer = sm.tsa.SARIMAX(y - 5, order=(2, 0, 1), tolerance=0).filter([*given["ar"], ma, 4.0])
    ours, ahead = Filter("arma", **given, horizon=4).run(y), peer.get_forecast(4)
    np.testing.assert_allclose(np.nan_to_num(ours["loglik"]), peer.llf_obs, atol=1e-8)
    errors = peer.forecasts_error[0] / np.sqrt(peer.forecasts_error_cov[0, 0])
    np.testing.assert_allclose(ours["residual"], errors, atol=1e-7)
    np.testing.assert_allclose(ours["filled"], 5 + peer.filtered_state[0], atol=1e-8)
    assert ours["forecast"][-1] == pytest.approx(5 + ahead.predicted_mean[-1])
    assert ours["forecast_sd"][-1] == pytest.approx(ahead.se_mean[-1])


def test_differencing_is_the_model_of_the_changes():
    y = simulated(50, difference=True)
    levels, changes = Filter("arma", **TRUTH, difference=True).run(y), Filter("arma", **TRUTH).run(np.diff(y))
    np.testing.assert_allclose(levels["loglik"][1:], changes["loglik"])
    np.testing.assert_allclose(levels["forecast"][1:], y[1:] + changes["forecast"])


@pytest.mark.parametrize(("scale", "difference"), [(1e-30, False), (1e30, False), (1, True)])
def test_it_learns_on_line_at_any_scale(scale, difference):
    y = simulated(3000, difference=difference)
    ours = Filter("arma", difference=difference).run(scale * y)
    assert [ours[name][-1] for name in ("ar_1", "ar_2", "ma_1")] == pytest.approx([0.9, -0.3, 0.4], abs=0.1)
    assert [ours[name][-1] / scale for name in ("mean", "shock_sd")] == pytest.approx([5, 2], rel=0.1)
    best = Filter("arma", **TRUTH, difference=difference).run(y)["loglik"]
    assert np.mean((best - ours["loglik"] - np.log(scale))[100:]) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_two_first_readings_that_nearly_agree_do_not_spoil_the_coefficients(seed):
    y = simulated(1000, seed)
    y[1] = y[0] + 0.002
    assert np.mean((Filter("arma", **TRUTH).run(y)["loglik"] - Filter("arma").run(y)["loglik"])[500:]) < 0.05


def test_only_what_is_unset_is_learned():
    ours = Filter("arma", ar=TRUTH["ar"], ma_order=1).run(simulated(2000))
    assert set(ours["ar_1"]) == {0.9} and ours["ma_1"][-1] == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize("where", [[0], [1], [3], [200], [200, 201, 202], range(100, 300)])
def test_wild_or_stuck_readings_do_no_lasting_harm(where):
    y = simulated(600)
    clean = Filter("arma").run(y)["loglik"][400:].mean()
    y[where] = 1e12
    assert Filter("arma").run(y)["loglik"][400:].mean() > clean - 0.1


def test_a_spike_is_one_outlier_and_is_filled_in():
    y = simulated(200)
    y[150] += 40
    result = Filter("arma").run(y)
    assert raised(result, "outlier") == [150]
    assert result["filled"][150] == pytest.approx(result["forecast"][149])


def test_fit_reaches_the_maximum_that_statsmodels_finds():
    y = simulated(800)
    found, peer = fit("arma", y), sm.tsa.ARIMA(y, order=(2, 0, 1)).fit(method="innovations_mle")
    assert_recovered(found, {"ar.0": 0.9, "ar.1": -0.3, "ma": 0.4, "mean": 5, "shock_sd": 2})
    assert found.loglik == pytest.approx(peer.llf, abs=0.01)


def test_a_fit_to_explosive_readings_stays_stationary():
    y = 1.03 ** np.arange(100) + np.random.default_rng(0).normal(0, 0.05, 100)
    found = fit("arma", y, iterations=30).params
    assert 0.95 < np.abs(np.roots([1, *np.negative(found["ar"])])).max() < 1 and abs(found["ma"][0]) < 1


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"ar": [0.5, 0.5]}, "ar: should be stat"),
        ({"ma": 2}, "ma: should be inv"),
        ({"ar": 0.5, "ar_order": 2}, "2 numbers"),
    ],
)
def test_bad_coefficients_are_refused(given, words):
    with pytest.raises(ConfigError, match=words):
        Filter("arma", **given)


@pytest.mark.parametrize("seed", range(3))
def test_explosive_coefficients_serve_the_next_step_and_do_not_blow_up_a_far_one(seed):
    y = np.random.default_rng(seed).normal(size=400).cumsum().cumsum()
    near, far = (Filter("arma", horizon=horizon).run(y) for horizon in (1, 1000))
    assert np.nanmax(near["ar_1"] + near["ar_2"]) > 1
    assert np.std((y[1:] - near["forecast"][:-1])[100:]) < 1.5
    assert np.abs(far["forecast"]).max() < 10 * np.ptp(y)


@pytest.mark.parametrize("difference", [False, True])
def test_missing_readings_give_the_forecast_path_of_statsmodels(difference):
    y = simulated(40, difference=difference)
    y[[20, 21, 22, 30]] = np.nan
    trend = 5.0 * np.arange(64) if difference else np.full(64, 5.0)
    peer = sm.tsa.SARIMAX(y - trend[:40], order=(2, int(difference), 1), use_exact_diffuse=True, tolerance=0)
    ahead = peer.filter([0.9, -0.3, 0.4, 4.0]).get_forecast(24)
    ours = Filter("arma", **TRUTH, difference=difference).run(np.r_[y, np.full(23, np.nan)])
    np.testing.assert_allclose(ours["forecast"][39:], trend[40:] + ahead.predicted_mean, rtol=1e-6)
    np.testing.assert_allclose(ours["forecast_sd"][39:], ahead.se_mean, rtol=1e-6)


@pytest.mark.parametrize("difference", [False, True])
@pytest.mark.parametrize("horizon", [2, 12, 100])
def test_a_gap_agrees_with_the_horizon_even_for_a_series_that_grows(difference, horizon):
    y = 1.05 ** np.arange(120) + np.random.default_rng(0).normal(0, 0.05, 120)
    far = Filter("arma", difference=difference, horizon=horizon).run(y)
    gap = Filter("arma", difference=difference).run(np.r_[y, np.full(horizon - 1, np.nan)])
    assert far["ar_1"][-1] + far["ar_2"][-1] > 1 and far["forecast"][-1] > y[-1]
    for name in ("forecast", "forecast_sd"):
        assert gap[name][-1] == pytest.approx(far[name][-1], rel=1e-6)


@pytest.mark.parametrize("difference", [False, True])
def test_no_short_rough_series_explodes_across_missing_readings(difference):
    """Heavy tails and little history are what teach wild coefficients."""
    y = 4300 + np.random.default_rng(0).standard_t(2, (2000, 30)).cumsum(axis=1)
    blanks = np.full((len(y), 12), np.nan)
    forecasts = as_keys(Arma(difference=difference), value=np.hstack([y, blanks]))["forecast"][:, -1]
    # Were each step as large as the whole range so far, and growing by a tenth, twelve would make 24.
    assert np.nanmax(np.abs(forecasts - y[:, -1]) / np.ptp(y, axis=1)) < 24
