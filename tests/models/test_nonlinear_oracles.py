"""Each filter against an independent answer. The models have the examples' sizes, to share their code."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from driftline import Filter
from driftline.models.custom.nonlinear import LOGISTIC, PENDULUM, Nonlinear
from support.sampling import assert_mean, assert_unbiased, repeated

PARTICLE_FILTERS = ("bootstrap", "particle_ekf", "particle_ukf", "implicit")
SIZES = {"particles": 256, "nodes": 64}
KEYS = 200

PLANE = Nonlinear(
    functions={
        "transition": lambda x, p, t: (0.9 * x[0] + 0.5 * x[1] + 0.1 * t, 0.8 * x[1]),
        "transition_sd": lambda x, p: (p.q, 1),
        "observation": lambda x: (x[0] + x[1], x[0] - 2 * x[1]),
        "observation_sd": lambda x, p: (p.r, 2 * p.r),
    },
    parameters={"q": 0.5, "r": 1},
    initial_mean=[1, -1],
    initial_sd=[2, 1],
    step="1s",
    **SIZES,
)
LINE = Nonlinear(
    functions={
        "transition": lambda x, p: p.f * x,
        "transition_sd": lambda x, p: p.q,
        "observation": lambda x: x,
        "observation_sd": lambda x, p: p.r,
    },
    parameters={"f": 1, "q": 1, "r": 1},
    initial_mean=0,
    initial_sd=1,
    filter="grid",
    **SIZES,
)


def changed(model, **changes):
    return Nonlinear(**{name: getattr(model, name) for name in model.model_fields_set} | changes)


def exact(values, f, h, q, r, mean, sd, drift=0.0):
    oracle = KalmanFilter(len(h), len(f), design=h, transition=f, selection=np.eye(len(f)), tolerance=0)
    oracle.bind(np.array(values).reshape(len(values), -1).copy())
    oracle["state_cov"], oracle["obs_cov"] = np.diag(np.square(q)), np.diag(np.square(r))
    oracle["state_intercept"] = np.outer(np.eye(len(f))[0], drift * np.arange(1, len(values) + 1))
    oracle.initialize_known(np.array(mean, float), np.diag(np.square(sd)))
    return oracle.filter()


def plane_case(q, r):
    """Readings with holes and gaps, and the Kalman filter's answer at each."""
    model, seen = changed(PLANE, parameters={"q": q, "r": r}), np.array([0, 1, 2, 3, 7, 8, 9, 12])
    whole = np.column_stack(list(model.simulate(13, np.random.default_rng(1)).readings.values()))
    values = np.full_like(whole, np.nan)
    values[seen] = whole[seen]
    values[2, 0] = values[8] = np.nan
    system = [[0.9, 0.5], [0, 0.8]], [[1, 1], [1, -2]], [q, 1], [r, 2 * r], [1, -1], [2, 1]
    table = {"time": seen.astype("M8[s]"), "value_1": values[seen, 0], "value_2": values[seen, 1]}
    return model, table, seen, exact(values, *system, drift=0.1)


def over_keys(model, table):
    return repeated(model, KEYS, **table)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@given(q=st.floats(0.01, 10) | st.just(0), r=st.floats(0.01, 10))
def test_gaussian_filters_are_exact_on_a_linear_model(method, q, r):
    model, table, seen, oracle = plane_case(q, r)
    result = Filter(changed(model, filter=method)).run(table)
    for ours, theirs in (
        (np.nan_to_num(result["loglik"]), oracle.llf_obs),
        (result["state_1"], oracle.filtered_state[0]),
        (result["state_2_sd"] ** 2, oracle.filtered_state_cov[1, 1]),
        (result["expected_2"], oracle.forecasts[1]),
    ):
        np.testing.assert_allclose(ours, theirs[seen], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("method", PARTICLE_FILTERS)
@pytest.mark.parametrize("q", [0, 0.5])
def test_particle_filters_agree_with_the_kalman_filter(method, q):
    model, table, seen, oracle = plane_case(q, 1)
    result = over_keys(changed(model, filter=method), table)
    assert_unbiased(result["loglik"], oracle.llf)
    for name, theirs in (
        ("state_1", oracle.filtered_state[0]),
        ("state_2_sd", np.sqrt(oracle.filtered_state_cov[1, 1])),
        ("expected_1", oracle.forecasts[0]),
    ):
        assert_mean(result[name], theirs[seen], 0.05, name)  # a ratio estimator is biased by about sd/ESS


def test_proposals_keep_particles_alive_under_precise_readings():
    model, table, _, _ = plane_case(0.5, 0.02)
    ess = {name: over_keys(changed(model, filter=name), table)["ess"] for name in PARTICLE_FILTERS}
    np.testing.assert_allclose(ess["implicit"][:, 0], 256, rtol=1e-3)  # the optimal proposal
    assert ess["particle_ekf"][:, 0].mean() > 220 < ess["particle_ukf"][:, 0].mean()
    assert ess["bootstrap"][:, 0].mean() < 3
    assert ess["implicit"][:, 4].mean() > 2 * ess["particle_ukf"][:, 4].mean()  # after a gap


def swing(x):
    speed = x[1] - 0.05 * (9.81 * np.sin(x[0]) + 0.3 * x[1])
    return np.array([x[0] + 0.05 * speed, speed])


def film(x):
    return np.array([np.sin(x[0]), -np.cos(x[0])])


def by_tangent(function, mean, cov):
    slope = np.column_stack([function(mean + 1e-20j * axis).imag / 1e-20 for axis in np.eye(2)])
    return function(mean), slope @ cov @ slope.T, cov @ slope.T


def by_sigma_points(function, mean, cov):
    root = np.linalg.cholesky(2 * cov)
    offsets = np.column_stack([np.zeros(2), root, -root])
    images, weights = function(mean[:, None] + offsets), np.array([2, 0.25, 0.25, 0.25, 0.25])
    gaps = images - (centre := images[:, 1:].mean(axis=1))[:, None]
    return centre, weights * gaps @ gaps.T, weights * offsets @ gaps.T


@pytest.mark.parametrize(("method", "transform"), [("ekf", by_tangent), ("ukf", by_sigma_points)])
def test_gaussian_filters_follow_the_textbook_on_a_pendulum(method, transform):
    model = Nonlinear(**PENDULUM, filter=method)
    readings = model.simulate(40, np.random.default_rng(0)).readings
    result, mean, cov = Filter(model).run(readings), np.array([1.0, 0.0]), 0.09 * np.eye(2)
    for t, y in enumerate(np.column_stack(list(readings.values()))):
        if t:
            mean, cov, _ = transform(swing, mean, cov)
            cov = cov + np.diag([0, 0.05])
        expected, spread, cross = transform(film, mean, cov)
        spread = spread + 0.01 * np.eye(2)
        gain = cross @ np.linalg.inv(spread)
        mean, cov = mean + gain @ (y - expected), cov - gain @ spread @ gain.T
        ours = [result[name][t] for name in ("loglik", "state_2", "state_1_sd", "residual", "surprise")]
        loglik, residual = stats.multivariate_normal.logpdf(y, expected, spread), (y - expected)[0]
        theirs = [loglik, mean[1], cov[0, 0] ** 0.5, residual / spread[0, 0] ** 0.5]
        theirs.append(np.max(np.abs(y - expected) / np.sqrt(np.diag(spread))))
        assert ours == pytest.approx(theirs, abs=1e-6)


@given(
    f=st.sampled_from([1, 0.9, 0, -0.5]),
    q=st.sampled_from([0, 1e-3, 0.1, 1, 100]),
    r=st.sampled_from([1e-3, 1, 30]),
    sd=st.sampled_from([0.1, 1000]),
    scale=st.sampled_from([1e-9, 1, 1e9]),
)
def test_the_grid_equals_the_kalman_filter_at_any_scale(f, q, r, sd, scale):
    values = changed(LINE, parameters={"f": f, "q": q, "r": r}, initial_sd=sd).simulate(
        60, np.random.default_rng(0)
    )
    values = np.where(np.arange(60) % 7 == 3, np.nan, values.readings["value"])
    oracle = exact(values, [[f]], [[1]], [q], [r], [0], [sd])
    scaled = changed(LINE, parameters={"f": f, "q": q * scale, "r": r * scale}, initial_sd=sd * scale)
    result, sds = Filter(scaled).run(values * scale), np.sqrt(oracle.filtered_state_cov[0, 0])
    np.testing.assert_allclose(np.nan_to_num(result["loglik"] + np.log(scale)), oracle.llf_obs, atol=0.01)
    assert (abs(result["state_1"] / scale - oracle.filtered_state[0]) <= 0.01 * sds + 1e-12).all()
    np.testing.assert_allclose(result["state_1_sd"] / scale, sds, rtol=0.01, atol=1e-12)


def test_the_grid_on_smooth_transition_volatility_with_leverage():
    returns = (1.0, -3.0, 0.5, 4.0, -2.0)

    def volatility(x):
        return math.sqrt(1 + 3 / (1 + math.exp(-0.3 * x)))

    functions = {
        "transition": lambda x, p, t: 0.99 * x - 0.5 * returns[t - 1] / volatility(x),
        "transition_sd": lambda x: math.sqrt(0.75),
        "observation": lambda x: 0,
        "observation_sd": volatility,
    }
    result = Filter(changed(LINE, functions=functions, parameters={})).run(list(returns))
    assert result["loglik"].sum() == pytest.approx(-12.889195, abs=1e-6)
    assert result["state_1"][-1] == pytest.approx(0.053728, abs=1e-6)


def by_quadrature(values, density):
    """The log-likelihood and filtered means of x' = x/2 + N(0, 1), from N(0, 1)."""
    x = np.linspace(-9, 9, 901)
    moves = stats.norm.pdf(x[:, None], x / 2) * 0.02
    masses, loglik, means = stats.norm.pdf(x) * 0.02, 0, []
    for y in values:
        joint = masses * density(y, x)
        loglik, masses = loglik + np.log(joint.sum()), moves @ joint / joint.sum()
        means.append(np.average(x, weights=joint))
    return loglik, means


def test_the_grid_agrees_with_quadrature_on_the_logistic_model():
    model = Nonlinear(**LOGISTIC, **SIZES, filter="grid")
    values = model.simulate(50, np.random.default_rng(0)).readings["value"]
    loglik, means = by_quadrature(values, lambda y, x: stats.norm.pdf(y, 5 / (1 + np.exp(-2 * x))))
    result = Filter(model).run(values)
    assert result["loglik"].sum() == pytest.approx(loglik, abs=0.02)
    np.testing.assert_allclose(result["state_1"], means, atol=0.005)


COUNTS = changed(  # the second state and reading are idle
    PLANE,
    functions={
        "transition": lambda x: (x[0] / 2, 0),
        "transition_sd": lambda x: (1, 0),
        "observation": lambda x: (math.exp(x[0]), 0),
        "observation_sd": lambda x: (math.exp(x[0] / 2), 1),
        "log_density": lambda y, x: (
            y[0] * x[0] - math.exp(x[0]) - math.lgamma(y[0] + 1) if y[0] >= 0 else -math.inf
        ),
        "draw": lambda rng, x: (rng.poisson(math.exp(x[0])), 0),
    },
    initial_mean=[0, 0],
    initial_sd=[1, 0],
)


@pytest.mark.parametrize("method", PARTICLE_FILTERS)
def test_particle_filters_agree_with_quadrature_under_a_users_density(method):
    # Ordinary counts: after a freak one, the weights are too uneven for 200 runs to show a bias.
    table = {"value_1": np.array([1.0, 0, 2, 3, 1, 0, 0, 1, 4, 2, 1, 0]), "value_2": np.zeros(12)}
    loglik, means = by_quadrature(table["value_1"], lambda y, x: stats.poisson.pmf(y, np.exp(x)))
    result = over_keys(changed(COUNTS, filter=method), table)
    assert_unbiased(result["loglik"], loglik)
    assert_mean(result["state_1"], means, 0.01)


@pytest.mark.parametrize("method", PARTICLE_FILTERS)
def test_an_impossible_reading_counts_as_missing(method):
    model = changed(COUNTS, filter=method)
    impossible, missing = (Filter(model).run({"value_1": [2, y, 3]}) for y in (-1, np.nan))
    for name in ("loglik", "state_1"):
        np.testing.assert_array_equal(impossible[name], missing[name])


@pytest.mark.parametrize("model", [PLANE, LINE], ids=["gaussian", "grid"])
def test_readings_at_one_time_see_one_state_and_a_long_gap_starts_again(model):
    live, name = Filter(changed(model, step="1s")), model.input_columns[0]
    result = live.run({"time": np.array([0, 0, 0, 2000], "M8[s]"), name: [3, np.nan, 3, 3]})
    means, precisions = (
        result["state_1"],
        result["expected_1_sd" if model is PLANE else "expected_sd"] ** 2 - 1,
    )
    assert means[1] == pytest.approx(means[0], rel=1e-5)
    assert 1 / precisions[1] == pytest.approx(1 / precisions[0] + 1, rel=1e-5)
    assert means[3] == pytest.approx(means[0])
