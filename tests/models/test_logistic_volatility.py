from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from driftline import Filter, fit, smooth
from driftline.families import logistic
from driftline.filters.discrete import fixed_grid
from driftline.models.volatility.logistic_volatility import LogisticVolatility
from support.dense import assert_moments, bell, days, forward_backward
from support.results import assert_recovered, raised

NAME = "logistic_volatility"
LEE = {
    "floor_volatility": 1,
    "cap_ratio": 2,
    "steepness": 0.3,
    "midpoint": 0,
    "persistence": 0.99,
    "rho": -0.5,
}
KNOWN = LEE | {"cap_ratio": 5, "midpoint": 3, "persistence": 0.95}


def started_at(masses, **parameters):
    class Started(LogisticVolatility):
        def kernel(self):
            usual = super().kernel()
            return replace(usual, constants=usual.constants | {"start": masses})

    return Filter(Started(**parameters))


def simulated(steps, **parameters):
    """Log returns and their volatilities."""
    simulation = LogisticVolatility(**parameters).simulate(steps + 1, np.random.default_rng(0))
    return np.diff(np.log(simulation.readings["price"])), simulation.truth["volatility"][1:]


def test_a_worked_example():
    live = started_at(fixed_grid.normal_masses(logistic.FACTOR, 1), **LEE)
    result = live.run({"log_return": [1, -3, 0.5, 4, -2]})
    assert result["loglik"].sum() == pytest.approx(-12.889195, abs=1e-6)
    assert result["factor"][-1] == pytest.approx(0.053728, abs=1e-6)


@pytest.mark.parametrize(
    ("factor", "shock", "percent"),  # the last is misprinted as −8.67
    [(-5, -2, 25.81), (-5, 2, -15.33), (0, -2, 16.24), (0, 2, -16.24), (5, -2, 3.31), (5, 2, -5.58)],
)
def test_leverage_changes_the_variance_as_in_lees_table_2(factor, shock, percent):
    curve = {"floor_volatility": 0.01, "cap_ratio": 12**0.5, "steepness": 0.4, "persistence": 1, "rho": -0.5}
    live = started_at(np.eye(fixed_grid.NODES)[64], **curve, midpoint=logistic.FACTOR[64] - factor)
    variance = 0.0001 + 0.0011 / (1 + np.exp(-0.4 * factor))
    ahead = live.update(log_return=shock * variance**0.5)["forecast_volatility"] ** 2
    assert 100 * (ahead / variance - 1) == pytest.approx(percent, abs=0.01)


def test_filter_forecast_and_smoother_match_a_dense_grid():
    y, x = simulated(60, **KNOWN)[0], np.linspace(-20, 20, 161)
    y[[10, 11, 40]] = np.nan
    sd = np.sqrt(1 + 24 / (1 + np.exp(-0.3 * (x - 3))))
    moves = [bell(x, 0.95 * x, 1) if np.isnan(r) else bell(x, 0.95 * x - 0.5 * r / sd, 0.75) for r in y]
    start = stats.norm.pdf(x, 0, (1 - 0.95**2) ** -0.5)
    loglik, filtered, smoothed = forward_backward(start, stats.norm.pdf(y[:, None], 0, sd), moves)
    ours = Filter(NAME, **KNOWN).run({"log_return": y})
    np.testing.assert_allclose(ours["loglik"], loglik, atol=1e-5)
    assert_moments(ours, "volatility", filtered, sd, 1e-4)
    assert_moments(smooth(NAME, {"log_return": y}, **KNOWN), "volatility", smoothed, sd, 1e-4)
    for name, side in (("p_low", -1), ("p_high", 1)):
        np.testing.assert_allclose(ours[name], filtered @ (side * (x - 3) > 1.317 / 0.3), atol=0.02)
    ahead = np.array(
        [masses @ move / (masses @ move).sum() for masses, move in zip(filtered, moves, strict=True)]
    )
    below = (ahead * stats.norm.cdf(ours["forecast_q01"][:, None] / sd)).sum(axis=1)
    np.testing.assert_allclose(below, 0.01, rtol=0.01)
    below = (ahead[:-1] * stats.norm.cdf(y[1:, None] / sd)).sum(axis=1)
    np.testing.assert_allclose(ours["residual"][1:], stats.norm.ppf(below), atol=1e-4)


def test_elapsed_time_is_as_missing_readings():
    y, kept = simulated(60, **KNOWN)[0], np.arange(60) % 10 < 6
    prices = np.exp(y.cumsum())
    whole = Filter(NAME, **KNOWN).run({"price": np.where(kept, prices, np.nan)})
    gapped = Filter(NAME, **KNOWN, step="1d").run({"price": prices[kept], "time": days(np.flatnonzero(kept))})
    np.testing.assert_allclose(gapped["loglik"], whole["loglik"][kept], atol=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 100])
def test_defaults_suit_any_scale(scale):
    y, _ = simulated(300)
    plain, scaled = (Filter(NAME).run({"log_return": each})["volatility"] for each in (y, scale * y))
    np.testing.assert_allclose(scaled, scale * plain, rtol=1e-6)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_lasting_change_of_scale_is_followed(factor):
    y, truth = simulated(500)
    y[200:] *= factor
    ours = Filter(NAME).run({"log_return": y})["volatility"]
    assert np.median(ours[300:] / truth[300:]) == pytest.approx(factor, rel=0.25)


def test_a_return_beyond_the_cap_and_a_stuck_feed_are_forgotten():
    y, _ = simulated(600)
    plain = Filter(NAME).run({"log_return": y})
    y[150], y[200:400] = -5, 0
    ours = Filter(NAME).run({"log_return": y})
    assert ours["loglik"][150] < -1000 and ours["surprise"][150] > 10
    np.testing.assert_allclose(ours["volatility"][500:], plain["volatility"][500:], rtol=0.2)


@pytest.mark.parametrize("rho", [-0.7, 0, 0.4])
def test_rho_is_learned(rho):
    ours = Filter(NAME).run({"log_return": simulated(4000, rho=rho)[0]})
    assert ours["rho"][-1] == pytest.approx(rho, abs=0.15)


def test_a_storm_raises_the_alert():
    y = np.random.default_rng(1).normal(0, np.repeat([0.01, 0.04], [300, 30]))
    (start,) = raised(Filter(NAME).run({"log_return": y}), "high_volatility")
    assert 300 <= start < 315


def test_fit_recovers_simulated_parameters():
    truth, held = (
        {"floor_volatility": 0.02, "rho": -0.7},
        {"persistence": 0.9, "steepness": 0.8, "midpoint": 4},
    )
    y, _ = simulated(500, **truth, **held)
    assert_recovered(fit(NAME, {"log_return": y}, params=held), truth)
