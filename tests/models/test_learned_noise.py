"""On-line learning of the noise in `linear` and `switching`, against statsmodels' maximum likelihood."""

import functools
import itertools

import numpy as np
import pytest
from scipy import optimize
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from statsmodels.tsa.statespace.mlemodel import MLEModel

from driftline import ConfigError, Filter, fit, smooth
from driftline.models import create_model
from driftline.models.custom.linear import LEARNING, TREND, TWO_SENSORS
from driftline.models.custom.switching import CALM_AND_STORM

WRONG = list(itertools.product((0.01, 100), repeat=2))
PAIR = {"transition": [[0.95, 0], [0, 0.7]], "observation": [[1, 0], [1, 1]]}
PAIR |= {"state_cov": [0.5, 2], "obs_cov": [1, 3]}


def simulated(name, steps, parameters, missing=0.0):
    rng = np.random.default_rng(0)
    y = np.column_stack(list(create_model(name, parameters).simulate(steps, rng).readings.values()))
    return np.where(rng.random(y.shape) < missing, np.nan, y)


def learner(name, truth, state=1, obs=1, **more):
    """A filter that starts from the true covariances times `state` and `obs`."""
    wrong = {"obs_cov": np.multiply(truth["obs_cov"], obs)}
    if "regimes" in truth:
        wrong["regimes"] = [{"state_cov": state * each["state_cov"]} for each in truth["regimes"]]
    else:
        wrong["state_cov"] = np.multiply(truth["state_cov"], state)
    return Filter(name, **truth | wrong | LEARNING | more)


def variances(result):
    return np.column_stack([result[name] for name in result.estimates if "_cov" in name])


class Pair(MLEModel):
    """In log variances."""

    def update(self, logs, **options):
        self["state_cov"], self["obs_cov"] = np.diag(np.exp(logs[:2])), np.diag(np.exp(logs[2:]))


@functools.cache
def pair_and_oracle():
    y = simulated("linear", 12_000, PAIR, missing=0.2)
    y[np.arange(len(y)) % 50 > 42] = np.nan
    oracle = Pair(y, k_states=2, initialization="approximate_diffuse")
    oracle["transition"], oracle["design"] = PAIR["transition"], PAIR["observation"]
    oracle["selection"] = np.eye(2)
    return y, oracle.fit(np.zeros(4), disp=False)


@pytest.mark.parametrize(("state", "obs"), WRONG)
@pytest.mark.parametrize("timed", [False, True])
def test_linear_reaches_the_maximum_likelihood_through_missing_readings_and_gaps(state, obs, timed):
    y, oracle = pair_and_oracle()
    rows = np.flatnonzero(np.isfinite(y).any(axis=1)) if timed else np.arange(len(y))
    live = learner("linear", PAIR, state, obs, step="1m" if timed else None)
    ours = live.run({"value": y[rows], "time": 60 * rows})
    # With a gain of 4/t, the two estimates differ by about 1.25 standard errors.
    assert (np.abs(np.log(variances(ours)[-1]) - oracle.params) < 5 * oracle.bse).all()
    assert np.nansum(oracle.llf_obs[rows][-5000:] - ours["loglik"][-5000:]) / 5000 < 0.005


@pytest.mark.parametrize("factor", [0.01, 100])
def test_switching_reaches_the_maximum_likelihood_of_a_markov_regression(factor):
    truth = CALM_AND_STORM | {"transition": 0, "state_cov": 0, "regimes": [{"obs_cov": 1}, {"obs_cov": 9}]}
    y = simulated("switching", 8000, truth)[:, 0]
    oracle = MarkovRegression(y, 2, trend="n", switching_variance=True)
    best = optimize.minimize(lambda logs: -oracle.loglike([0.98, 0.1, *np.exp(logs)]), [0, 2], tol=0.01).x
    wrong = {"regimes": [{"obs_cov": factor}, {"obs_cov": 9 * factor}]}
    ours = Filter("switching", **truth | wrong | LEARNING).run(y)
    learned = [ours["obs_cov_regime_1"][-1], ours["obs_cov_regime_2"][-1]]
    errors = np.sqrt(2 / (8000 * np.array([5 / 6, 1 / 6])))  # if the regimes were seen; 1.3 times that if not
    assert (np.abs(np.log(learned) - best) < 7 * errors).all()


@pytest.mark.parametrize(("state", "obs"), WRONG)
def test_switching_recovers_both_kinds_of_noise(state, obs):
    y = simulated("switching", 10_000, CALM_AND_STORM, missing=0.1)
    learned = variances(learner("switching", CALM_AND_STORM, state, obs).run(y))[-1]
    assert (
        np.abs(np.log(learned / [0.1, 9, 1])) < 4 * np.array([0.13, 0.09, 0.04])
    ).all()  # their deviations


@pytest.mark.parametrize(
    ("name", "truth", "expected"),
    [("linear", TREND | TWO_SENSORS, [0.1, 0.001, 1, 2]), ("switching", CALM_AND_STORM, [0.1, 9, 1])],
)
def test_it_stays_near_the_truth_for_200_000_steps(name, truth, expected):
    y = simulated(name, 200_000, truth, missing=0.1)
    known, ours = Filter(name, **truth).run(y), learner(name, truth, 100, 0.01).run(y)
    errors = np.log(variances(ours)[40_000:] / expected)
    # The weakest estimate has a deviation near 0.08, and the run holds some 8 independent ones.
    assert np.abs(errors).max() < 0.5 and np.abs(errors.mean(axis=0)).max() < 0.12
    assert np.nanmean((known["loglik"] - ours["loglik"])[40_000:]) < 0.003


def test_forecasts_use_the_learned_noise():
    ours = learner("linear", PAIR, 100, 0.01, horizon=2).run(simulated("linear", 50, PAIR))
    variance = 0.95**4 * ours["state_1_sd"] ** 2 + (1 + 0.95**2) * ours["state_cov_1"] + ours["obs_cov_1"]
    np.testing.assert_allclose(ours["forecast_1_sd"] ** 2, variance)


def test_a_zero_stays_zero_and_a_silent_sensor_keeps_its_noise():
    y = simulated("linear", 3000, PAIR)
    y[1000:, 1] = np.nan
    ours = learner("linear", PAIR | {"state_cov": [0.5, 0]}).run(y)
    assert not ours["state_cov_2"].any()
    assert ours["obs_cov_2"][-1] == pytest.approx(ours["obs_cov_2"][1000], rel=0.3)


@pytest.mark.parametrize(("rows", "value"), [(slice(500, 501), 1e9), (slice(500, 1500), 0.0)])
def test_a_wild_reading_and_a_stuck_feed_are_forgotten(rows, value):
    y = simulated("linear", 8000, TREND)
    known = Filter("linear", **TREND).run(y)["loglik"]
    y[rows] = value
    assert np.mean((known - learner("linear", TREND).run(y)["loglik"])[4000:]) < 0.01


@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_change_of_scale_is_followed_well_within_the_memory(factor):
    y = simulated("linear", 32_000, PAIR) * np.repeat([1, factor], [30_000, 2000])[:, None]
    errors = np.log(variances(learner("linear", PAIR).run(y))[-1] / factor**2 / [0.5, 2, 1, 3])
    assert np.abs(errors).max() < 0.8  # 2,000 readings give each to 0.15 or better


def test_fit_turns_learning_off_and_smooth_refuses_it():
    y = simulated("linear", 200, TREND)[:, 0]
    found = fit("linear", y, params=TREND | LEARNING)
    assert found.params["learning"] == "none"
    assert found.estimates == fit("linear", y, params=TREND).estimates
    with pytest.raises(ConfigError, match='learning: should be "none" to smooth'):
        smooth("linear", y, **TREND | LEARNING)
