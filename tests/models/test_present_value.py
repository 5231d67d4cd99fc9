import numpy as np
import pytest

from driftline import Filter, fit
from driftline.models.macro.present_value import (
    CASH_NEWS,
    DISCOUNT_NEWS,
    DIVIDEND,
    GROWTH,
    RETURN,
    PresentValue,
)
from support.peers import smoothed_by_statsmodels
from support.results import assert_recovered, raised

RHO = 0.9685
KAPPA = -np.log(RHO) - (1 - RHO) * np.log(1 / RHO - 1)


def simulated(steps, seed=0, **parameters):
    return PresentValue(**parameters).simulate(steps, np.random.default_rng(seed)).readings


def test_the_defaults_imply_the_papers_return_shock():
    shocks = np.array([CASH_NEWS + DISCOUNT_NEWS, DIVIDEND, RETURN, GROWTH])
    cov = shocks @ PresentValue().system().q @ shocks.T
    sds = np.sqrt(np.diag(cov))
    correlations = cov / np.outer(sds, sds)
    assert [sds[0], *correlations[0, 1:]] == pytest.approx([0.1540, 0.9001, -0.7786, -0.4346], abs=5e-4)
    assert [correlations[1, 2], KAPPA] == pytest.approx([-0.4285, 0.1401], abs=3e-4)


def test_the_split_of_the_ratios_variance():
    model = PresentValue()
    parts = np.array([model.estimates()[name].row for name in ("return_part", "growth_part")])
    cov = parts @ model.system().settled([0]) @ parts.T
    assert 100 * np.array([*np.diag(cov), 2 * cov[0, 1]]) / cov.sum() == pytest.approx(
        [105.4, 3.5, -8.9], abs=0.1
    )


@pytest.mark.parametrize("seed", range(3))
def test_it_matches_the_papers_form_in_growth_and_ratio(seed):
    readings = simulated(50, seed)
    readings["price"][[10, 11, 30]] = np.nan
    d, p = np.log(readings["dividend"]), np.log(readings["price"])
    q = np.diag([0.0868, 0, 0.0156, 0.0783]) ** 2
    q[0, 2] = q[2, 0] = 0.9035 * 0.0868 * 0.0156
    q[2, 3] = q[3, 2] = -0.9998 * np.sqrt(1 - 0.9035**2) * 0.0156 * 0.0783
    peer = smoothed_by_statsmodels(
        np.column_stack([np.diff(d, prepend=np.nan), p - d]),
        transition=[[-0.4049, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0.9219, 0], [0, 0, 0, 0]],
        state_cov=q,
        design=[[0, 1, 0, 1], [1 / (1 + RHO * 0.4049), 0, -1 / (1 - RHO * 0.9219), 0]],
        obs_intercept=[0.0542, (KAPPA + 0.0542 - 0.0806) / (1 - RHO)],
    )
    ours = Filter("present_value").run(readings)
    np.testing.assert_allclose(ours["loglik"], peer.llf_obs, atol=1e-7)
    np.testing.assert_allclose(ours["expected_growth"], 0.0542 + peer.filtered_state[0], atol=1e-9)
    np.testing.assert_allclose(ours["expected_return"], 0.0806 + peer.filtered_state[2], atol=1e-9)


def test_expectation_and_news_add_up_to_the_return():
    readings = simulated(2000)
    d, ratio = np.log(readings["dividend"]), np.log(readings["price"] / readings["dividend"])
    ours = Filter("present_value").run(readings)
    news = (ours["cash_flow_news"] + ours["discount_news"])[1:]
    returns = KAPPA + np.diff(d) + RHO * ratio[1:] - ratio[:-1]
    # What a year reveals of the one before moves its expectation a little: by 3.8% ± 0.1% of a return.
    left = (returns - ours["expected_return"][:-1] - news)[10:]
    assert np.sqrt(np.mean(left**2)) < 0.05 * returns.std()


def test_monthly_rows_are_used_once_a_year():
    yearly = simulated(11)
    monthly = {name: np.repeat(column, 12)[6:] for name, column in yearly.items()}
    times = (np.datetime64("2000-01") + np.arange(126)).astype("M8[us]") + np.timedelta64(5, "D")
    times[0] -= np.timedelta64(15, "D")
    scores = Filter("present_value").run(monthly | {"time": times})["loglik"]
    np.testing.assert_allclose(scores[np.isfinite(scores)], Filter("present_value").run(yearly)["loglik"])


def test_a_boom_without_dividends_is_expensive_and_a_crash_an_outlier():
    dividend = np.exp(0.05 * np.arange(30))
    price = dividend * np.concatenate([np.full(10, 35), np.linspace(35, 90, 15), np.full(5, 30)])
    result = Filter("present_value").run({"price": price, "dividend": dividend})
    assert [12 < step < 25 for step in raised(result, "expensive")] == [True]
    assert raised(result, "outlier") == [25]


def test_fit_recovers_simulated_parameters():
    truth = {"mean_growth": 0.03, "return_persistence": 0.8, "return_shock": 0.03, "growth_persistence": 0.5}
    held = {"growth_correlation": 0.3, "dividend_correlation": 0.0, "dividend_shock": 0.05}
    assert_recovered(fit("present_value", simulated(600, **truth, **held), params=held), truth)
