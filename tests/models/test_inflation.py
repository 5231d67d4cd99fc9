import numpy as np
import pytest

from driftline import ConfigError, Filter, fit, smooth
from driftline.models.macro.inflation import CYCLE, GAP, Inflation
from support.examples import outputs_of, rows_of
from support.peers import smoothed_by_statsmodels
from support.results import assert_recovered, raised


def simulated(steps, seed=0, **parameters):
    return Inflation(**parameters).simulate(steps, np.random.default_rng(seed)).readings


def six_states(readings):
    """The paper's form: trend, potential, ε and three gaps, with the expectations in the reading."""
    f, q = np.diag([1.0, 1, 0, 0, 0, 0]), np.diag([1.145, 1.28, 1.692, 0.397, 0, 0]) ** 2
    f[3:, 3:] = [[1.582, -0.687, 0], [1, 0, 0], [0, 1, 0]]
    q[2, 3] = q[3, 2] = -0.743 * 1.692 * 0.397
    expected = 0.379 * (f[3:5, 3:5] @ np.linalg.inv(np.eye(2) - f[3:5, 3:5]))[0]
    return smoothed_by_statsmodels(
        np.column_stack([readings["inflation"], 100 * np.log(readings["gdp"])]),
        diffuse=2,
        transition=f,
        state_cov=q,
        design=[[1, 0, 1, 0, *expected], [0, 1, 0, 1, 0, 0]],
        state_intercept=[0, 0.976, 0, 0, 0, 0],
    )


def test_the_weights_of_past_gaps():
    assert Inflation().system().f[CYCLE, GAP:] / 0.379 == pytest.approx([8.5238, -6.5429], abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_it_matches_the_six_state_form_whatever_is_missing(seed):
    readings = simulated(60, seed)
    readings["gdp"][[*range(seed), 20, 21, 30, 57, 58, 59]] = np.nan
    readings["inflation"][[21, 40, 57, 58, 59]] = np.nan
    ours, back, peer = (
        Filter("inflation", horizon=3).run(readings),
        smooth("inflation", readings),
        six_states(readings),
    )
    np.testing.assert_allclose(np.nan_to_num(ours["loglik"][3:]), peer.llf_obs[3:], atol=1e-7)
    seen = np.isfinite(readings["inflation"]) & (np.arange(60) >= 3)
    errors = peer.forecasts_error[0] / np.sqrt(peer.forecasts_error_cov[0, 0])
    np.testing.assert_allclose(ours["residual"][seen], errors[seen], atol=1e-7)
    for name, i in (("trend", 0), ("output_gap", 3)):
        np.testing.assert_allclose(ours[name], peer.filtered_state[i], atol=1e-7)
        np.testing.assert_allclose(ours[f"{name}_sd"][3:] ** 2, peer.filtered_state_cov[i, i, 3:], rtol=1e-7)
        np.testing.assert_allclose(back[name], peer.smoothed_state[i], atol=0.01)
    assert ours["forecast"][56] == pytest.approx(peer.forecasts[0, 59])
    assert ours["growth_forecast"][56] == pytest.approx(
        peer.forecasts[1, 59] - 100 * np.log(readings["gdp"][56])
    )
    for name, j in (("forecast_sd", 0), ("growth_forecast_sd", 1)):
        assert ours[name][56] ** 2 == pytest.approx(peer.forecasts_error_cov[j, j, 59])


def test_a_gap_in_time_is_as_missing_readings():
    table = simulated(40) | {"time": np.arange("2000-01", "2010-01", 3, "M8[M]").astype("M8[us]")}
    kept = np.arange(40) % 7 < 4
    table["inflation"][~kept] = table["gdp"][~kept] = np.nan
    whole, gapped = (Filter("inflation", step="1q").run(each) for each in (table, rows_of(table, kept)))
    np.testing.assert_allclose(outputs_of(gapped), outputs_of(whole)[kept])


def test_garbage_is_set_aside_and_a_rebased_gdp_is_survived():
    readings = simulated(80)
    missing, garbled = (
        Filter("inflation").run(
            readings | {"inflation": np.where(np.arange(80) == 30, x, readings["inflation"])}
        )
        for x in (np.nan, 1e9)
    )
    np.testing.assert_allclose(garbled["trend"], missing["trend"])
    assert raised(garbled, "outlier") == [30]
    readings["gdp"][40:] *= 1000
    assert np.abs(Filter("inflation").run(readings)["output_gap"][50:]).max() < 10


def test_the_trend_raises_alerts_on_both_sides():
    result = Filter("inflation").run({"inflation": np.repeat([2.0, 8, 2, -3], 20)})
    assert [step // 20 for kind in ("high_trend", "deflation") for step in raised(result, kind)] == [1, 3]


def test_fit_recovers_simulated_parameters():
    truth = {"trend_shock": 0.5, "inflation_shock": 1.0, "growth": 0.5, "potential_shock": 0.6}
    held = {"gap_ar": [1.3, -0.5], "rho": 0.0, "gap_shock": 0.5}
    assert_recovered(fit("inflation", simulated(600, **truth, **held), params=held), truth)


def test_a_gap_that_never_closes_is_refused():
    with pytest.raises(ConfigError, match="gap_ar: should be two"):
        Filter("inflation", gap_ar=[1.5, -0.5])


def test_a_price_index_serves_for_the_rate():
    readings = simulated(40)
    cpi = np.exp(np.cumsum(readings["inflation"]) / 400)
    readings["inflation"][0] = np.nan
    ours = Filter("inflation").run({"cpi": cpi, "gdp": readings["gdp"]})
    np.testing.assert_allclose(outputs_of(ours), outputs_of(Filter("inflation").run(readings)), atol=1e-8)


def test_a_monthly_index_gives_an_annual_rate_once_a_quarter():
    times = np.arange("2000-01", "2005-01", dtype="M8[M]").astype("M8[us]")
    rates = Filter("inflation").run({"time": times, "cpi": np.exp(0.03 * np.arange(60) / 12)})["inflation"]
    assert rates[np.isfinite(rates)] == pytest.approx([3] * 20, rel=0.03)
