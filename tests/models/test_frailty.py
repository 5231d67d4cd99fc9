import numpy as np
import pytest
from scipy import stats

from driftline import ConfigError, Filter, fit, smooth
from driftline.models import create_model
from support.dense import assert_moments, bell, days, forward_backward
from support.results import assert_recovered, raised

NAME, STRESS = "frailty", {"covariates": ["stress"], "coefficients": [0.4]}
KNOWN = STRESS | {"base_rate": 0.004, "persistence": 0.8, "spread": 0.7}


def simulated(steps, **parameters):
    return create_model(NAME, parameters).simulate(steps, np.random.default_rng(0))


def test_filter_forecast_and_smoother_match_a_dense_grid():
    readings, f = simulated(60, **KNOWN).readings, np.linspace(-5, 5, 301)
    counts = readings["defaults"]
    counts[[10, 11]] = np.nan
    rates, move = 0.004 * np.exp(0.4 * readings["stress"][:, None] + f), bell(f, 0.8 * f, 0.49 * 0.36)
    likelihoods = stats.poisson.pmf(counts[:, None], 1000 * rates)
    loglik, filtered, smoothed = forward_backward(stats.norm.pdf(f, 0, 0.7), likelihoods, [move] * 60)
    ours = Filter(NAME, **KNOWN).run(readings)
    np.testing.assert_allclose(ours["loglik"], loglik, atol=1e-6)
    assert_moments(ours, "default_rate", filtered, rates, 1e-4)
    assert_moments(smooth(NAME, readings, **KNOWN), "frailty", smoothed, f, 1e-4)
    ahead = filtered @ (move / move.sum(axis=1, keepdims=True))
    mean, square = ((ahead * (1000 * rates) ** power).sum(axis=1) for power in (1, 2))
    np.testing.assert_allclose(ours["forecast"], mean, rtol=1e-4)
    np.testing.assert_allclose(ours["forecast_sd"] ** 2, mean + square - mean**2, rtol=1e-3)
    np.testing.assert_allclose(ours["p_default"], 1 - (ahead * np.exp(-rates)).sum(axis=1), rtol=1e-4)
    below = (stats.poisson.cdf(counts[:, None], 1000 * rates) - likelihoods / 2)[1:]
    errors = np.abs(stats.norm.cdf(ours["residual"][1:]) - (ahead[:-1] * below).sum(axis=1))
    assert np.nanmax(errors * np.maximum(counts[1:], 1)) < 0.05  # the approximation's worst, at any mean


def test_rows_of_single_firms_tell_what_their_totals_do():
    rng, known = np.random.default_rng(0), KNOWN | {"base_rate": 0.05, "step": "1d"}
    stress, exposure = rng.normal(size=(12, 40)), rng.uniform(0.5, 1, (12, 40))
    defaults = 1.0 * (rng.random((12, 40)) < 0.06)
    firms = {"defaults": defaults.ravel(), "exposure": exposure.ravel(), "stress": stress.ravel()}
    firms["time"] = days(np.arange(12).repeat(40))
    totals = {"defaults": defaults.sum(axis=1), "exposure": (exposure * np.exp(0.4 * stress)).sum(axis=1)}
    totals |= {"stress": np.zeros(12), "time": days(np.arange(12))}
    for run in (lambda table: Filter(NAME, **known).run(table), lambda table: smooth(NAME, table, **known)):
        np.testing.assert_allclose(run(firms)["frailty"][39::40], run(totals)["frailty"], atol=1e-9)


def test_a_huge_portfolio_keeps_its_density_and_its_rate():
    simulation = simulated(200, **KNOWN)
    rate, stress = simulation.truth["default_rate"], simulation.readings["stress"]
    counts = np.random.default_rng(0).poisson(1e10 * rate)
    ours = Filter(NAME, **KNOWN).run({"defaults": counts, "exposure": np.full(200, 1e10), "stress": stress})
    np.testing.assert_allclose(ours["default_rate"], rate, rtol=0.02)
    f = np.log(rate / 0.004) - 0.4 * stress  # as good as seen
    exact = stats.norm.logpdf(f[1:], 0.8 * f[:-1], 0.7 * 0.6) - np.log(counts[1:])
    assert np.abs(ours["loglik"][1:] - exact).mean() < 0.02


def test_a_large_book_in_groups_has_honest_bands_and_the_density_of_its_rows():
    rng, rate = (
        np.random.default_rng(0),
        simulated(100, **KNOWN | {"coefficients": [0]}).truth["default_rate"],
    )
    counts = rng.poisson(2e5 * rate[:, None], (100, 10))
    table = {"defaults": counts.ravel(), "exposure": np.full(1000, 2e5), "stress": np.zeros(1000)}
    ours = Filter(NAME, **KNOWN, step="1d").run(table | {"time": days(np.arange(100).repeat(10))})
    errors = (ours["default_rate"][9::10] - rate) / ours["default_rate_sd"][9::10]
    assert errors.std() == pytest.approx(1, abs=0.2)
    f = np.log(rate / 0.004)[:, None] + np.linspace(-0.2, 0.2, 401)
    rows = stats.poisson.logpmf(counts[:, :, None], 800 * np.exp(f[:, None])).sum(axis=1)
    moves = stats.norm.pdf(f[1:], 0.8 * f[:-1, [200]], 0.7 * 0.6)
    exact = np.log(0.001 * (np.exp(rows[1:]) * moves).sum(axis=1))
    assert np.abs(ours["loglik"].reshape(100, 10).sum(axis=1)[1:] - exact).mean() < 0.05


@pytest.mark.parametrize("spread", [0.2, 0.9])
def test_the_spread_is_learned(spread):
    ours = Filter(NAME, **STRESS).run(simulated(600, **STRESS, spread=spread, base_rate=0.5).readings)
    assert ours["spread"][-1] == pytest.approx(spread, rel=0.15)


def test_a_doubling_in_a_large_calm_book_is_followed_and_announced():
    counts = np.random.default_rng(0).poisson(np.repeat([2000, 4000], [36, 3]))
    result = Filter(NAME, **STRESS).run({"defaults": counts, "stress": np.zeros(39)})
    assert raised(result, "excess_defaults") == [36]
    assert result["default_rate"][36] == pytest.approx(4000, rel=0.05)


def test_the_base_rate_is_learned_in_any_unit_of_exposure_and_after_a_change_of_unit():
    simulation = simulated(400, **STRESS)
    readings, truth = simulation.readings, simulation.truth["default_rate"]
    plain = Filter(NAME, **STRESS).run(readings)
    counts_alone = Filter(NAME, **STRESS).run({name: readings[name] for name in ("defaults", "stress")})
    np.testing.assert_allclose(counts_alone["default_rate"], 1000 * plain["default_rate"], rtol=1e-9)
    readings["exposure"][200:] *= 1e6
    changed = Filter(NAME, **STRESS).run(readings)
    assert np.median(changed["default_rate"][250:] / truth[250:]) == pytest.approx(1e-6, rel=0.1)


def test_a_wild_exposure_among_the_first_firms_is_forgotten():
    firms = {"defaults": 1.0 * (np.random.default_rng(0).random(4000) < 0.05), "stress": np.zeros(4000)}
    firms |= {"exposure": np.append(1e12, np.ones(3999)), "time": days(np.arange(40).repeat(100))}
    rates = Filter(NAME, **STRESS, step="1d").run(firms)["default_rate"]
    assert rates[-1000:].mean() == pytest.approx(0.05, rel=0.25)


def test_a_wave_of_defaults_raises_both_alerts():
    counts = np.random.default_rng(1).poisson(np.repeat([10, 80], [60, 5]))
    result = Filter(NAME, **STRESS).run({"defaults": counts, "stress": np.zeros(65)})
    assert raised(result, "excess_defaults") == raised(result, "high_frailty") == [60]


def test_fit_recovers_simulated_parameters():
    found = fit(NAME, simulated(500, **KNOWN).readings, params={"covariates": ["stress"], "persistence": 0.8})
    assert_recovered(found, {"base_rate": 0.004, "spread": 0.7, "coefficients": 0.4})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((-1, 10, 0), "whole"),
        ((0.5, 10, 0), "whole"),
        ((1, 0, 0), "exposure"),
        ((1, 10, 1e4), "covariates"),
        ((1, 10, np.nan), "first value: stress"),
    ],
)
def test_senseless_rows_are_refused(row, message):
    table = {name: [value] for name, value in zip(("defaults", "exposure", "stress"), row, strict=True)}
    (rejection,) = Filter(NAME, **STRESS).run(table).rejected
    assert message in str(rejection)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"covariates": "exposure"}, "covariates: the name"),
        ({"coefficients": [1]}, "coefficients: should have 0"),
    ],
)
def test_senseless_settings_are_named(parameters, message):
    with pytest.raises(ConfigError, match=message):
        create_model(NAME, parameters)
