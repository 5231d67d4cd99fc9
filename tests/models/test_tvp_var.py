import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from driftline import ConfigError, Filter, fit
from driftline.models.macro.tvp_var import TvpVar, prior_sds
from support.sampling import assert_mean, repeated

NAMES, UNITS, PRIOR = TvpVar().variables, np.array([0.3, 0.5, 0.2]), prior_sds(3, 2)
STEADY = {"initial_volatility": UNITS, "vol_of_vol": 0}


def simulated(steps, seed=0, **parameters):
    readings = TvpVar(**parameters).simulate(steps, np.random.default_rng(seed)).readings
    return np.column_stack(list(readings.values()))


def regressions(values):
    """The regressors (T − 1, 9) and the changes (T − 1, 3), in the equations' own units."""
    y = np.vstack([values[:1], values]) / UNITS - values[0] / UNITS
    changes = y[2:] - y[1:-1]
    return np.column_stack([np.ones(len(changes)), y[1:-1], y[:-2] - y[1:-1], changes[:, :2]]), changes


def last(result, pattern):
    return np.array([result[pattern.format(name)][-1] for name in NAMES])


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), wander=st.sampled_from([0, 0.02, 0.2]))
def test_with_steady_volatility_the_likelihood_is_that_of_a_joint_normal(seed, wander):
    values = simulated(30, seed, **STEADY)
    (x, changes), t = regressions(values), np.arange(1, 30)
    covs = [(x * sds**2) @ x.T * (1 + wander**2 * np.minimum.outer(t, t)) + np.eye(29) for sds in PRIOR]
    expected = sum(
        stats.multivariate_normal.logpdf(y, cov=cov) for y, cov in zip(changes.T, covs, strict=True)
    )
    ours = np.nansum(Filter("tvp_var", **STEADY, wander=wander).run(values)["loglik"])
    assert ours == pytest.approx(expected - 29 * np.log(UNITS).sum(), abs=2e-3)


def test_without_drift_it_is_bayesian_regression_with_its_trend_and_radius():
    values = simulated(120, **STEADY)
    result = Filter("tvp_var", **STEADY, wander=0).run(values)
    x, changes = regressions(values)
    theta = np.array(
        [
            sds * np.linalg.solve((x * sds).T @ (x * sds) + np.eye(9), (x * sds).T @ y)
            for sds, y in zip(PRIOR, changes.T, strict=True)
        ]
    )
    impact = np.linalg.inv(np.eye(3) - np.pad(theta[:, 7:], [(0, 0), (0, 1)]))
    reduced, scale = impact @ theta[:, :7], np.outer(UNITS, 1 / UNITS)
    first, second = (np.eye(3) + reduced[:, 1:4] - reduced[:, 4:]) * scale, reduced[:, 4:] * scale
    intercept = UNITS * reduced[:, 0] + (np.eye(3) - first - second) @ values[0]
    for lag, weights in enumerate((first, second), 1):
        ours = np.column_stack([last(result, f"{{}}_on_{other}_{lag}") for other in NAMES])
        np.testing.assert_allclose(ours, weights, atol=1e-5)
    assert last(result, "{}_intercept") == pytest.approx(intercept, abs=1e-4)
    assert last(result, "forecast_{}") == pytest.approx(intercept + first @ values[-1] + second @ values[-2])
    assert last(result, "trend_{}") == pytest.approx(np.linalg.solve(np.eye(3) - first - second, intercept))
    assert last(result, "forecast_{}_sd") == pytest.approx(UNITS * np.linalg.norm(impact, axis=1), rel=0.1)
    companion = np.block([[first, second], [np.eye(3), np.zeros((3, 3))]])
    assert result["radius"][-1] == pytest.approx(np.abs(np.linalg.eigvals(companion)).max(), abs=5e-4)


def test_the_particles_average_to_the_integral_over_volatility_paths():
    values = simulated(9, vol_of_vol=0.6)
    values[:, 1:] = 0
    (x, changes), rng = regressions(values), np.random.default_rng(0)
    variances = np.exp(2 * rng.normal(0, 0.3, (40_000, 8)).cumsum(axis=1))
    covs, y = (x * PRIOR[0] ** 2) @ x.T + variances[:, :, None] * np.eye(8), changes[:, 0]
    logliks = -0.5 * (np.linalg.slogdet(2 * np.pi * covs)[1] + np.linalg.inv(covs) @ y @ y) - 8 * np.log(
        UNITS[0]
    )
    model = TvpVar(initial_volatility=UNITS, vol_of_vol=0.6, wander=0)
    ours = repeated(model, 200, inflation=values[:, 0])
    scale = special.logsumexp(logliks, b=1 / 40_000)
    # Both sides are Monte Carlo: each run is paired with its own 200 of the oracle's paths.
    weights, theirs = np.exp(np.nansum(ours["loglik"], axis=1) - scale), np.exp(logliks - scale)
    mean, sd, drawn = (
        ours["volatility_inflation"][:, -1],
        ours["volatility_inflation_sd"][:, -1],
        UNITS[0] * np.sqrt(variances[:, -1]),
    )
    for moment, paths in ((1, 1), (mean, drawn), (mean**2 + sd**2, drawn**2)):
        expected = (theirs * paths).reshape(200, -1).mean(axis=1)
        assert_mean((weights * moment - expected) / expected.mean(), 0)


def test_with_steady_volatility_the_residual_and_surprise_are_standardised_forecast_errors():
    values = simulated(40, **STEADY)
    result = Filter("tvp_var", **STEADY, wander=0).run(values)
    z = (values[1:, 0] - result["forecast_inflation"][:-1]) / result["forecast_inflation_sd"][:-1]
    np.testing.assert_allclose(result["residual"][1:], z, atol=1e-3)
    np.testing.assert_allclose(result["volatility_ratio"][1:], 1, atol=1e-6)
    # Given the other variables' errors, each equation adds its own; the surprise is the largest of the three.
    assert (result["surprise"][1:] >= np.abs(z) - 1e-3).all()
    assert 0.02 < np.mean(result["surprise"] == np.abs(result["residual"])) < 0.75


def test_units_and_origins_do_not_matter():
    values, scales = simulated(60), np.array([2.0**-20, 1, 2.0**20])
    plain, scaled = (Filter("tvp_var").run(each) for each in (values, (values + 8) * scales))
    assert last(scaled, "forecast_{}") / scales - 8 == pytest.approx(last(plain, "forecast_{}"), rel=1e-3)


@pytest.mark.parametrize("rows", [[2], [1, 3], [40], range(40, 60)])
def test_wild_readings_are_forgotten(rows):
    values = simulated(300)
    spoilt = values.copy()
    spoilt[list(rows), 0] = 1e9 * (1 + np.arange(len(rows)))
    clean, ours = (Filter("tvp_var").run(each)["loglik"][200:] for each in (values, spoilt))
    assert np.mean(clean - ours) < 0.15


def test_each_alert_fires_when_it_should():
    values = simulated(260, **STEADY)
    values[60, 1] += 5
    values[120:140, 0] += np.random.default_rng(0).normal(0, 2, 20)
    values[200:, 2] += 0.3 * 1.1 ** np.arange(60)
    result = Filter("tvp_var").run(values)
    raised = [(each["type"], each["time"]) for each in result.alerts if each["state"] == "raised"]
    assert ("outlier", 60) in raised
    assert any(kind == "high_volatility" and 120 <= time < 135 for kind, time in raised)
    assert [time > 200 for kind, time in raised if kind == "unstable"] == [True]
    assert np.isnan(result["trend_rate"][-1])


def test_fit_recovers_the_vol_of_vol():
    found = fit("tvp_var", simulated(200, vol_of_vol=0.14), params={"wander": 0.02, "particles": 64})
    assert found.estimates["vol_of_vol"] == pytest.approx(0.14, abs=0.06)


@pytest.mark.parametrize(
    "bad",
    [
        {"variables": ["a", "a"]},
        {"variables": ["radius"]},
        {"variables": ["time"]},
        {"initial_volatility": [1, 1, 0]},
    ],
)
def test_senseless_settings_are_named(bad):
    with pytest.raises(ConfigError, match=f"{next(iter(bad))}: "):
        Filter("tvp_var", **bad)
