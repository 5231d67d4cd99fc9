"""The driver under an author's functions, against the Kalman filter and smoother."""

import math

import numpy as np
import pytest
from scipy import special

import driftline
from driftline import ConfigError, Filter
from driftline.declare import Input, Output, ParticleModel
from driftline.numerics import vector_math
from driftline.numerics.jit import compile_entry
from support.authored import NOISE, Autoregression, grid_posterior, kalman, simulated

KNOWN = {"learning": "none", "phi": 0.9, "luck": 0.3}
LINEAR = {"transition": 0.9, "state_cov": 0.09, "observation": 1, "obs_cov": NOISE**2}
LINEAR |= {"initial_mean": 0, "initial_cov": 1}


def with_gaps(steps=300):
    values = simulated(steps, 0)
    values[[0, 50, 51, 52]] = np.nan
    return values


def assert_near(found, name, exact, exact_name, within):
    """`within` is a root mean square, in the exact answer's standard deviations."""
    sd = exact[f"{exact_name}_sd"]
    assert np.sqrt(np.nanmean(((found[name] - exact[exact_name]) / sd) ** 2)) < within
    assert np.sqrt(np.nanmean((found[f"{name}_sd"] / sd - 1) ** 2)) < within


@pytest.mark.parametrize("kind", ["bootstrap", pytest.param("auxiliary", marks=pytest.mark.slow)])
def test_the_filter_and_its_fixed_lag_match_the_kalman_ones(kind):
    values = with_gaps()
    found = Filter(Autoregression(**KNOWN, filter=kind, lag=3)).run(values)
    exact = Filter("linear", **LINEAR, lag=3).run(values)
    # About 1,000 effective particles give errors of 0.03, and a few hundred ancestors 0.06.
    assert_near(found, "level", exact, "state_1", 0.07)
    assert_near(found, "delayed_level", exact, "delayed_state_1", 0.12)
    np.testing.assert_array_equal(np.isnan(found["loglik"]), np.isnan(values))
    assert np.nansum(found["loglik"]) == pytest.approx(np.nansum(exact["loglik"]), abs=2)
    assert (found["phi"] == 0.9).all() and (found["phi_sd"] == 0).all()


def test_the_smoother_matches_the_kalman_one_across_gaps_in_time():
    values = with_gaps()
    seen = np.flatnonzero(np.arange(len(values)) % 17 != 5)
    table = {"value": values[seen], "time": np.datetime64("2020-01-01") + seen}
    found = driftline.smooth(Autoregression(**KNOWN, step="1d"), table)
    values[5::17] = np.nan
    exact = driftline.smooth("linear", values, **LINEAR)
    assert_near(
        found, "level", {name: exact[name][seen] for name in ("state_1", "state_1_sd")}, "state_1", 0.15
    )


def test_learning_matches_a_dense_grid_and_held_parameters_stay():
    errors = []
    for series in range(12):
        values = simulated(400, series)
        exact, sd = grid_posterior(values)
        result = Filter(Autoregression(seed=series)).run(values)
        errors.append(([result["phi"][-1], result["luck"][-1]] - exact) / sd)
    # As for `nonlinear`: the mean of twelve runs has a Monte Carlo error of 0.25.
    assert (abs(np.mean(errors, axis=0)) < 1).all()
    held = Filter(Autoregression(hold="luck", luck=0.3)).run(values)
    assert (held["luck"] == 0.3).all() and held["phi"][-1] > 0.7


def test_fit_finds_the_parameters():
    values = simulated(1000, 0)
    found = driftline.fit(Autoregression(particles=512), values).estimates
    assert kalman(values, found["phi"], found["luck"]).sum() > kalman(values, 0.9, 0.3).sum() - 3


class Track(ParticleModel):
    """Two states and two readings, far from zero, with nothing to learn."""

    reads = (Input("near", "One sensor."), Input("far", "Another, good to within 3."))
    reports = (Output("place", "Where it is."), Output("speed", "How fast it moves."))
    states = 2

    def start(p, noise):
        return 1e9 + noise[0], noise[1]

    def move(x, p, noise):
        return x[0] + x[1], x[1] + 0.1 * noise[1]

    def score(y, x, p):
        return -0.5 * (y[0] - x[0]) ** 2 if abs(y[1] - x[0]) < 3 else -math.inf

    def report(x, p):
        return x


def test_several_states_keep_their_precision_and_impossible_readings_restart_the_key():
    places = 1e9 + 0.5 * np.arange(60)
    result = Filter(Track()).run({"near": places, "far": places + 100 * (np.arange(60) >= 50)})
    assert abs(result["place"][49] - places[49]) < 0.2 < result["place_sd"][49] < 1
    assert result["speed"][49] == pytest.approx(0.5, abs=0.1)
    assert np.isnan(result["loglik"][50:]).all()
    assert result["place"][54] > 1e9 + 20 > result["place"][55]
    with pytest.raises(ConfigError, match="in move: to smooth"):
        driftline.smooth(Track(), {"near": places, "far": places})


@pytest.mark.parametrize(("name", "exact"), [("exp", np.exp), ("log", np.log), ("lgamma", special.gammaln)])
def test_vector_functions_agree_with_the_libraries(name, exact):
    ours = getattr(vector_math, name)
    compiled = compile_entry(lambda x: ours(x))
    values = [*np.geomspace(1e-300, 1e300, 1999), *np.linspace(0.01, 30, 999), 0.0, math.nan, 1e4]
    values += [-700.0, -1.0, -math.inf, math.inf] * (name != "lgamma")
    with np.errstate(all="ignore"):
        np.testing.assert_allclose([compiled(x) for x in values], exact(values), rtol=1e-11, atol=1e-11)
