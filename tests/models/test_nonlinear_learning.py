"""On-line learning of a user's parameters, against exact answers."""

import math

import numpy as np
import pytest

import driftline
from driftline import ConfigError, Filter
from support.authored import FUNCTIONS, grid_posterior, kalman, simulated

RANGES = {"phi": [0, 1], "luck": [0.01, 3]}
LEARNERS = pytest.mark.parametrize("learning", ["liu_west", "storvik"])


def settings(**changes):
    start = {"parameters": {"phi": 0.5, "luck": 1}, "initial_mean": 0, "initial_sd": 1}
    return {"functions": FUNCTIONS, "learn": RANGES} | start | changes


def learned(result, names=RANGES):
    return (np.column_stack([result[name + end] for name in names]) for end in ("", "_sd"))


@LEARNERS
def test_the_posterior_matches_a_dense_grid(learning):
    errors, ratios = [], []
    for series in range(12):
        values = simulated(400, series)
        exact, exact_sd = grid_posterior(values)
        means, sds = learned(Filter("nonlinear", **settings(learning=learning, seed=series)).run(values))
        errors.append((means[-1] - exact) / exact_sd)
        ratios.append(sds[-1] / exact_sd)
    # Monte Carlo error is about 0.8 posterior deviations in a run, and so 0.25 in the mean of twelve.
    assert (abs(np.mean(errors, axis=0)) < 1).all()
    assert (np.median(np.abs(errors), axis=0) < 1.5).all()
    assert (abs(np.log(np.median(ratios, axis=0))) < math.log(1.7)).all()


@LEARNERS
@pytest.mark.slow
def test_learning_lasts_for_200_000_steps(learning):
    values = simulated(200_000, 0)
    result = Filter("nonlinear", **settings(learning=learning, particles=512)).run(values)
    means, sds = (each[100_000:] for each in learned(result))
    # Never learning would lose 0.26 a step.
    assert np.mean((kalman(values, 0.9, 0.3) - result["loglik"])[100_000:]) < 0.01
    errors = means - [0.9, 0.3]
    assert (abs(errors.mean(axis=0)) < 0.04).all()
    assert (abs(np.log(np.sqrt(np.mean(errors**2, axis=0) / np.mean(sds**2, axis=0)))) < math.log(2.5)).all()


@LEARNERS
@pytest.mark.slow
def test_an_early_wild_reading_and_gaps_do_not_freeze_it(learning):
    losses = []
    for series in range(5):
        values = simulated(12_000, series)
        fed = values.copy()
        fed[20], fed[300:320] = 30, np.nan
        result = Filter("nonlinear", **settings(learning=learning, particles=512)).run(fed)
        losses.append(np.mean((kalman(values, 0.9, 0.3) - result["loglik"])[-2000:]))
    assert np.median(losses) < 0.02


@pytest.mark.slow
def test_storvik_learns_many_coefficients_in_several_equations():
    functions = {
        "transition": lambda x, p, t: (
            p.a + p.b * x[0] + p.c * math.sin(x[1]) + p.d * math.cos(t / 3) + p.e * math.sin(t / 7),
            p.f * x[1],
        ),
        "transition_sd": lambda x, p: (math.sqrt(p.variance), 1.0),
        "observation": lambda x: x,
        "observation_sd": lambda x: 0.3,
    }
    truth = {"a": 0.5, "b": 0.6, "c": -0.8, "d": 0.4, "e": 1.0, "f": 0.7, "variance": 0.25}
    learn = dict.fromkeys("acde", (-3, 3)) | {"b": (-1, 1), "f": (-1, 1), "variance": (0.01, 4)}
    common = {"functions": functions, "initial_mean": [0, 0], "initial_sd": 1}
    model = driftline.models.create_model("nonlinear", common | {"parameters": truth})
    readings = model.simulate(3000, np.random.default_rng(0)).readings
    start = dict.fromkeys(truth, 0) | {"variance": 1}
    result = Filter("nonlinear", **common, parameters=start, learn=learn, learning="storvik").run(readings)
    means, sds = (each[-1] for each in learned(result, truth))
    # Least squares on the hidden states would have errors near 0.5/√2000·√2 = 0.016.
    np.testing.assert_allclose(means, list(truth.values()), atol=0.1)
    assert ((sds > 0.003) & (sds < 0.1)).all()


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"transition": lambda x, p: math.tanh(p.phi * x)}, "learn.phi: .* not enter linearly"),
        ({"transition": lambda x, p: p.phi * p.luck * x, "transition_sd": lambda x: 1.0}, "multiplies"),
        ({"transition_sd": lambda x, p: 0.1 + p.luck}, "learn.luck: .* proportional"),
        ({"transition_sd": lambda x, p: p.luck * (1 + p.phi)}, "learn.phi: .* not both"),
        ({"observation": lambda x, p: p.phi * x}, "learn.phi: .* different noises"),
        ({"log_density": lambda y, x, p: -abs(y - x) * p.luck}, "learn.luck: .* log_density"),
    ],
)
def test_storvik_refuses_what_it_cannot_learn(change, why):
    with pytest.raises(ConfigError, match=why):
        Filter("nonlinear", **settings(learning="storvik", functions=FUNCTIONS | change))


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"learn": {"phy": [0, 1]}}, "learn.phy: .* did you mean 'phi'"),
        ({"learn": {"phi": [0.6, 1]}}, "learn.phi: should be a range around its start, 0.5"),
        ({"learn": {}, "learning": "liu_west"}, "learn: should name"),
        ({"filter": "ukf"}, "filter: liu_west needs particles"),
        ({"parameters": {"phi": 0.5, "luck": 1, "ess": 1}, "learn": {"ess": [0, 2]}}, "already in use"),
    ],
)
def test_bad_settings_are_named(change, why):
    with pytest.raises(ConfigError, match=why):
        Filter("nonlinear", **settings(**change))


@pytest.mark.slow
def test_smoothing_uses_what_was_learned():
    values = simulated(600, 0)
    smoothed = driftline.smooth("nonlinear", values, **settings(particles=512))
    final = {name: smoothed[name][0] for name in RANGES}
    exact = driftline.smooth("nonlinear", values, **settings(learn={}, parameters=final))
    assert final["phi"] > 0.7
    assert np.sqrt(np.mean(((smoothed["state_1"] - exact["state_1"]) / exact["state_1_sd"]) ** 2)) < 0.3
