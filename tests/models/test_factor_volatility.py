import numpy as np
import pytest
from scipy import stats

from driftline import ConfigError, Filter, fit, smooth
from driftline.models import create_model
from support.dense import assert_moments, bell, forward_backward
from support.results import assert_recovered, raised

NAME, SERIES = "factor_volatility", ["price_1", "price_2", "price_3"]
CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
KNOWN = {
    "log_returns": True,
    "floor_volatility": [0.01, 0.002, 0.5],
    "cap_ratio": [4, 8, 2],
    "steepness": [0.3, 0.5, 0.2],
    "midpoint": [0, 4, -2],
    "persistence": 0.95,
    "correlation": CORRELATION,
    "tail_index": 5,
}


def simulated(steps, **parameters):
    return create_model(NAME, parameters).simulate(steps, np.random.default_rng(0))


def test_filter_and_smoother_match_a_dense_grid_with_series_missing():
    readings, x = simulated(50, **KNOWN).readings, np.linspace(-20, 20, 161)
    for name, gaps in zip(SERIES, ([0, 5, 6, 20], [6, 7, 20], [9, 20]), strict=True):
        readings[name][gaps] = np.nan
    floor, cap, steepness, midpoint = (np.array(KNOWN[name]) for name in list(KNOWN)[1:5])
    sds = floor * np.sqrt(1 + (cap**2 - 1) / (1 + np.exp(-steepness * (x[:, None] - midpoint))))
    likelihoods = np.full((50, len(x)), np.nan)
    for t, y in enumerate(np.column_stack(list(readings.values()))):
        if (seen := np.isfinite(y)).any():
            law = stats.multivariate_t(shape=CORRELATION[np.ix_(seen, seen)] * 3 / 5, df=5)
            likelihoods[t] = law.pdf(y[seen] / sds[:, seen]) / sds[:, seen].prod(axis=1)
    start = stats.norm.pdf(x, 0, (1 - 0.95**2) ** -0.5)
    loglik, filtered, smoothed = forward_backward(start, likelihoods, [bell(x, 0.95 * x, 1)] * 50)
    ours = Filter(NAME, **KNOWN).run(readings)
    np.testing.assert_allclose(ours["loglik"], loglik, atol=1e-5)
    assert_moments(ours, "factor", filtered, x, 1e-4)
    assert_moments(ours, "price_2_volatility", filtered, sds[:, 1], 1e-4)
    assert_moments(smooth(NAME, readings, **KNOWN), "price_3_volatility", smoothed, sds[:, 2], 1e-4)
    last = filtered[-1] @ sds
    assert ours["volatility"][-1] == pytest.approx(np.sqrt(last @ CORRELATION @ last) / 3)
    y, move = np.column_stack(list(readings.values())), bell(x, 0.95 * x, 1)
    ahead, first = filtered @ (move / move.sum(axis=1, keepdims=True)), np.isfinite(y).argmax(axis=1)
    below = stats.t.cdf(y[range(50), first][:, None] / sds.T[first] / (3 / 5) ** 0.5, 5)
    expected = (ahead[:-1] * below[1:]).sum(axis=1)
    np.testing.assert_allclose(stats.norm.cdf(ours["residual"][1:]), expected, atol=0.005)


def test_one_series_with_normal_shocks_is_logistic_volatility():
    prices = simulated(100, tail_index=1e6).readings["price_2"]
    ours = Filter(NAME, floor_volatility=0.005, tail_index=1e6).run({"price_2": prices})
    single = Filter("logistic_volatility", floor_volatility=0.005, rho=0).run({"price": prices})
    for name in ("loglik", "volatility", "factor"):
        np.testing.assert_allclose(ours[name][1:], single[name][1:], rtol=1e-3, atol=1e-4)


def test_scales_and_correlations_are_learned_and_one_series_may_start_late():
    simulation = simulated(1500, log_returns=True, floor_volatility=[1e-6, 0.01, 30], correlation=0.7)
    simulation.readings["price_3"][:500] = np.nan
    ours = Filter(NAME, log_returns=True).run(simulation.readings)
    assert np.isnan(ours["price_3_volatility"][:500]).all()
    assert ours["correlation"][[499, -1]] == pytest.approx(0.7, abs=0.07)
    for name, truth in simulation.truth.items():
        assert np.median(ours[name][1000:] / truth[1000:]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("factor", [0, 1e-3, 1e3])
def test_one_series_that_sticks_or_changes_scale_spares_the_others(factor):
    readings = simulated(600, log_returns=True).readings
    plain = Filter(NAME, log_returns=True).run(readings)
    readings["price_1"][200:] *= factor
    ours = Filter(NAME, log_returns=True).run(readings)
    for name, expected in (("price_1_volatility", factor or 1), ("price_2_volatility", 1)):
        assert np.median(ours[name][400:] / plain[name][400:]) == pytest.approx(expected, rel=0.2)


def test_copies_of_one_series_keep_a_density():
    ours = Filter(NAME).run(dict.fromkeys(SERIES, simulated(2000).readings["price_1"]))
    assert np.isfinite(ours["loglik"][10:]).all() and ours["correlation"][-1] > 0.99


def test_a_storm_and_a_jump_raise_their_alerts():
    y = np.random.default_rng(1).normal(0, np.repeat([0.01, 0.04], [300, 30]), (3, 330))
    y[1, 200] = 0.2
    result = Filter(NAME, log_returns=True).run(dict(zip(SERIES, y, strict=True)))
    assert raised(result, "outlier")[0] == 200
    (start,) = raised(result, "high_volatility")
    assert 300 <= start < 315


def test_fit_recovers_simulated_parameters():
    truth, held = {"steepness": 0.6, "persistence": 0.9}, {"midpoint": 4}
    found = fit(NAME, simulated(500, **truth, **held).readings, params=held, hold=["tail_index"])
    assert_recovered(found, truth)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"series": "a,b,a"}, "series: the name 'a'"),
        ({"series": ["time"]}, "series: the name 'time'"),
        ({"steepness": [0.1, 0.2]}, "steepness: should have 3 numbers"),
        ({"correlation": 1}, "correlation: should be positive definite"),
        ({"correlation": -0.9}, "correlation: should be positive"),
        ({"correlation": 2 * CORRELATION}, "1 on its diagonal"),
    ],
)
def test_senseless_settings_are_named(parameters, message):
    with pytest.raises(ConfigError, match=message):
        create_model(NAME, parameters)
