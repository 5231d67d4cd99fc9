import numpy as np
import pytest
import statsmodels.api as sm

from driftline import ConfigError, Filter, fit, smooth
from driftline.models.custom.linear import Linear
from driftline.testing import check_model

WALK = {
    "transition": 1,
    "observation": 1,
    "state_cov": 0.25,
    "obs_cov": 4,
    "covariates": ["holiday", "price"],
}


def shop(steps=200):
    rng = np.random.default_rng(0)
    u = np.column_stack([np.arange(steps) % 9 == 1, rng.normal(3, 1, steps)])
    y = 500 + rng.normal(0, 0.5, steps).cumsum() + u @ [30, -4] + rng.normal(0, 2, steps)
    y[[7, 50, 51]] = np.nan
    return {"value": y, "holiday": u[:, 0], "price": u[:, 1]}, u


def peer(table, u, **options):
    return sm.tsa.UnobservedComponents(table["value"], "llevel", exog=u, use_exact_diffuse=True, **options)


def test_learned_effects_are_those_of_statsmodels_recursive_regression():
    table, u = shop()
    oracle = peer(table, u, mle_regression=False).smooth([4, 0.25])
    ours, smoothed = Filter("linear", **WALK).run(table), smooth("linear", table, **WALK)
    close = {"rtol": 1e-4}  # a vague prior, where the oracle's is diffuse
    for i, name in enumerate(["state_1", "effect_holiday", "effect_price"]):
        np.testing.assert_allclose(ours[name][10:], oracle.filtered_state[i, 10:], **close)
        np.testing.assert_allclose(
            ours[f"{name}_sd"][10:] ** 2, oracle.filtered_state_cov[i, i, 10:], **close
        )
        np.testing.assert_allclose(smoothed[name], oracle.smoothed_state[i], **close)
    np.testing.assert_allclose(np.nan_to_num(ours["loglik"])[10:], oracle.llf_obs[10:], **close)
    ahead = oracle.get_forecast(1, exog=u[-1:])
    assert ours["forecast"][-1] == pytest.approx(ahead.predicted_mean[0], rel=1e-6)
    assert ours["forecast_sd"][-1] == pytest.approx(ahead.se_mean[0], rel=1e-6)


def test_given_effects_are_those_of_statsmodels():
    table, u = shop()
    oracle = peer(table, u).filter([4, 0.25, 30, -4])
    ours = Filter("linear", **WALK, effects=[30, -4]).run(table)
    np.testing.assert_allclose(np.nan_to_num(ours["loglik"])[1:], oracle.llf_obs[1:], rtol=1e-5)
    np.testing.assert_allclose(ours["forecast"], oracle.filtered_state[0] + u @ [30, -4], rtol=1e-8)


def test_each_reading_has_its_own_effects_while_the_noise_is_learned_in_continuous_time():
    given = WALK | {"observation": [[1], [1]], "obs_cov": [4, 1], "step": "1m"}
    effects = {"effect_1_holiday": 30, "effect_1_price": -4, "effect_2_holiday": 0, "effect_2_price": 7}
    model = Linear(**given, effects=np.reshape(list(effects.values()), (2, 2)))
    readings = model.simulate(3000, np.random.default_rng(0)).readings
    ours = Filter("linear", **given | {"state_cov": 5, "learning": "recursive_ml"}).run(readings)
    for name, effect in effects.items():
        assert abs(ours[name][-1] - effect) < 4 * ours[f"{name}_sd"][-1] < 2
    assert abs(np.log(ours["state_cov"][-1] / 0.25)) < 0.5  # its deviation is near 0.12


def test_fit_finds_the_variances_that_statsmodels_does():
    table, u = shop(400)
    best = peer(table, u, mle_regression=False).fit(disp=False).params
    found = fit("linear", table, params=WALK).params
    assert np.ravel([found["obs_cov"], found["state_cov"]]) == pytest.approx(best, rel=0.01)


def test_covariates_keep_the_contract():
    check_model(Linear(**WALK), "restarts", "independent_keys", "missing_readings", "extreme_readings")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"effects": [1]}, "effects: should be 1 × 2"),
        ({"effects": [1], "covariates": []}, "effects: name their inputs"),
        ({"covariates": "value"}, "the name 'value' is empty or already in use"),
    ],
)
def test_bad_covariates_are_refused(given, words):
    with pytest.raises(ConfigError, match=words):
        Filter("linear", **WALK | given)
