"""The glucose model's mathematics against independent computations. Kernels run as plain Python."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

from driftline import Filter, fit, smooth
from driftline.filters.gaussian.censored import update_censored
from driftline.formats.frames import decode_table
from driftline.formats.records import Fields
from driftline.learning.least_squares import regress
from driftline.learning.pattern_search import maximise
from driftline.models.health.glucose import Glucose, refitting, regimes, tracker
from driftline.runtime.processing.pipeline import Pipeline

SEEDS = st.integers(0, 2**32 - 1)


def record(layout):
    return np.zeros(1, layout).view(np.recarray)[0]


@given(limit=st.floats(-8, 80), side=st.sampled_from([-1.0, 1.0]), scale=st.floats(0.5, 2))
def test_the_censored_update_has_the_truncated_normals_moments(limit, side, scale):
    mean, cov, h = np.zeros(2), np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([1.0, 0.5])
    variance = h @ cov @ h + 0.3
    gain, sd = cov @ h / variance, np.sqrt(variance * scale)
    y = stats.truncnorm(limit / sd, np.inf, scale=sd)
    expected = cov + np.outer(gain, gain) * (y.var() / scale - variance)
    loglik = update_censored(
        mean, cov, h, 0.3, side * limit, side, scale, SimpleNamespace(vector=np.zeros(2))
    )
    assert loglik == pytest.approx(stats.norm.logsf(limit / sd), rel=1e-5, abs=1e-9)
    np.testing.assert_allclose(mean, side * gain * y.mean(), rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(cov, expected, atol=1e-4)


@given(SEEDS)
def test_recursive_regression_is_ridge_regression(seed):
    rng = np.random.default_rng(seed)
    x, y, weights, cov = rng.normal(size=(20, 4)), rng.normal(size=(20, 2)), np.zeros((2, 4)), np.eye(4) / 2
    for features, targets in zip(x, y, strict=True):
        regress(weights, cov, features, targets, np.zeros(4))
    np.testing.assert_allclose(weights.T, np.linalg.solve(x.T @ x + 2 * np.eye(4), x.T @ y), atol=1e-10)


def test_the_compass_search_finds_a_bounded_maximum():
    def objective(point, _):
        return -((point[0] - point[1]) ** 2) - (point[1] - 3) ** 2 - point[2] ** 2

    point, bounds = np.array([0.0, 0.0, 1.0]), np.array([[-5.0, 5], [-2, 2], [1, 1]])
    maximise(objective, point, np.full(3, 0.1), bounds, 40, None)
    np.testing.assert_allclose(point, [2, 2, 1], atol=0.02)


@pytest.mark.parametrize("minutes", [0.5, 5, 55])
def test_the_trackers_transition_is_the_matrix_exponentials(minutes):
    a = np.array([[0, 1], [0, -1 / tracker.DAMPING]])
    noise = np.diag([0, 2 * tracker.RATE_SD**2 / tracker.DAMPING])
    block, work = linalg.expm(np.block([[-a, noise], [0 * a, a.T]]) * minutes), record(tracker.WORK)
    members = [SimpleNamespace(mean=np.zeros(2), cov=np.zeros((2, 2))) for _ in tracker.NOISE_SDS]
    c = SimpleNamespace(damping=tracker.DAMPING, rate_sd=tracker.RATE_SD)
    tracker.predict(c, SimpleNamespace(members=members), minutes, work)
    np.testing.assert_allclose(work.f, block[2:, 2:].T, atol=1e-12)
    np.testing.assert_allclose(members[0].cov, block[2:, 2:].T @ block[:2, 2:], rtol=1e-6)


def dense_glucose(minutes, y, noise_sd, rate_sd, damping):
    """The log-likelihood, and the moments of log glucose, from the covariance of an integrated OU process."""
    a, b = np.minimum.outer(minutes, minutes) / damping, np.maximum.outer(minutes, minutes) / damping
    prior = (rate_sd * damping) ** 2 * (2 * a - 1 + np.exp(-a) + np.exp(-b) - np.exp(a - b)) + noise_sd**2
    seen = np.flatnonzero(np.isfinite(y))[1:]  # the first is the prior's mean
    total, errors = prior[np.ix_(seen, seen)] + noise_sd**2 * np.eye(len(seen)), np.log(y[seen] / y[0])
    gain = np.linalg.solve(total, prior[seen]).T
    loglik = stats.multivariate_normal(cov=total).logpdf(errors) - np.log(y[seen]).sum()
    return loglik, np.log(y[0]) + gain @ errors, np.sqrt(np.diag(prior - gain @ prior[seen]))


def uneven_trace(steps):
    rng = np.random.default_rng(0)
    kept = np.flatnonzero(rng.random(steps) < 0.8)
    y = Glucose().simulate(steps, rng).readings["glucose"][kept].clip(45, 390)
    minutes, y[20:23] = 5.0 * (kept - kept[0]), np.nan
    return minutes, {"time": np.datetime64("2024-01-01T00:00") + minutes.astype("m8[m]"), "glucose": y}


def test_the_smoother_is_gaussian_conditioning_on_each_side_of_a_restart(monkeypatch):
    monkeypatch.setattr("driftline.offline.traces.REPLAY_BYTES", 1)  # many stretches
    (minutes, table), known = uneven_trace(120), {"noise_sd": 0.02, "rate_sd": 0.005, "damping": 40}
    table["time"][60:] += np.timedelta64(90, "m")
    found = smooth("glucose", table, learn_noise=False, **known)
    for rows in (slice(60), slice(60, None)):
        _, mean, sd = dense_glucose(minutes[rows] - minutes[rows][0], table["glucose"][rows], **known)
        np.testing.assert_allclose(found["glucose"][rows], np.exp(mean), rtol=1e-7)
        np.testing.assert_allclose(found["glucose_sd"][rows], np.exp(mean) * sd, rtol=1e-6)


def test_the_fit_is_the_peak_of_the_dense_likelihood():
    minutes, table = uneven_trace(200)
    found = fit("glucose", table)
    ours = np.log([found.estimates[name] for name in ("noise_sd", "rate_sd", "damping")])

    def cost(logs):
        return -dense_glucose(minutes, table["glucose"], *np.exp(logs))[0]

    assert found.loglik == pytest.approx(-cost(ours), abs=1e-4)
    assert cost(ours) - optimize.minimize(cost, ours).fun < 0.01


def path_loglik(table, path, isig, sticks):
    """The joint normal density of all readings, given the regimes."""
    t = np.arange(len(path))
    spread = np.tril(table.beta ** np.subtract.outer(t, t).clip(0))
    mean = spread @ np.r_[regimes.CENTRE, np.take(table.mu, path[1:])]
    cov = spread * np.r_[regimes.VAGUE_SD**2, np.take(table.state_var, path[1:])] @ spread.T
    taken = np.isfinite(sticks)
    h = np.vstack([np.diag(table.alpha0 + table.alpha1 * t), np.eye(len(t))[taken]])
    noise = np.diag([table.current_var] * len(t) + [table.stick_var] * taken.sum())
    root = linalg.cholesky(h @ cov @ h.T + noise, lower=True)
    z = linalg.solve_triangular(root, np.r_[isig, sticks[taken]] - h @ mean, lower=True)
    return stats.norm.logpdf(z).sum() - np.log(np.diag(root)).sum()


def thesis_feed(variant, steps, seed=0):
    return Glucose(variant=variant).simulate(steps, np.random.default_rng(seed)).readings


def test_the_kalman_variant_is_model_5_4():
    feed = thesis_feed("kalman", 60)
    exact = path_loglik(regimes.TABLES["kalman"], [0] * 60, feed["isig"], feed["fingerstick"])
    assert Filter("glucose", variant="kalman").run(feed)["loglik"].sum() == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_three_regime_variant_sums_over_all_paths_of_model_5_7(seed):
    feed, table = thesis_feed("three_regime", 7, seed), regimes.TABLES["three_regime"]
    p1, p2, p3 = table.stay
    chain = np.array([[p1, 1 - p1, 0], [0, p2, 1 - p2], [1 - p3, 0, p3]])
    start, total = np.linalg.matrix_power(chain, 1000)[0], 0.0
    for path in itertools.product(range(3), repeat=7):
        if prior := start[path[0]] * chain[path[:-1], path[1:]].prod():
            total += prior * np.exp(path_loglik(table, path, feed["isig"], feed["fingerstick"]))
    # Each key draws its own paths, and estimates the likelihood without bias.
    keys = {name: np.tile(column, 200) for name, column in feed.items()} | {"key": np.arange(200).repeat(7)}
    ratios = (
        np.exp(Filter("glucose", variant="three_regime").run(keys)["loglik"].reshape(-1, 7).sum(axis=1))
        / total
    )
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) + 1e-3 < 0.2


@pytest.mark.parametrize("variant", regimes.TABLES)
def test_the_residual_is_the_integral_of_the_density_of_the_current(variant):
    feed, live = thesis_feed(variant, 30), Filter("glucose", variant=variant)
    live.run(feed)
    snapshot, currents, estimates = live.snapshot(), np.arange(0.1, feed["isig"][-1] + 20, 0.2), []
    for current in currents:
        live.restore(snapshot)
        estimates.append(live.update(isig=current))
    density, z = np.exp([each["loglik"] for each in estimates]), [each["residual"] for each in estimates]
    np.testing.assert_allclose(
        stats.norm.sf(z), (density[::-1].cumsum()[::-1] - density / 2) * 0.2, atol=0.002
    )


def test_forecast_moments_match_simulated_futures():
    table, rng, system = regimes.TABLES["three_regime"], np.random.default_rng(0), record(regimes.SYSTEM)
    regimes.unpack(regimes.constants("three_regime")["start"], system)
    path = SimpleNamespace(regime=1, mean=np.array([150.0]), cov=np.array([[9.0]]))
    out = SimpleNamespace(
        **{name: np.zeros(3) for name in ("regimes", "forecast", "forecast_lo", "forecast_hi")}
    )
    regimes.publish(SimpleNamespace(switches=True, low=70, high=180, unit=1), [path], [1.0], system, 0.0, out)
    glucose, regime = rng.normal(150, 3, 100_000), np.ones(100_000, int)
    for _ in range(12):
        regime = (regime + (rng.random(len(regime)) > np.take(table.stay, regime))) % 3
        glucose = rng.normal(
            np.take(table.mu, regime) + table.beta * glucose, np.sqrt(table.state_var)[regime]
        )
    assert out.forecast[2] == pytest.approx(glucose.mean(), abs=0.5)
    assert out.forecast_hi[2] - out.forecast[2] == pytest.approx(1.645 * glucose.std(), rel=0.01)


def test_algorithm_5_waits_and_refits_on_schedule():
    feed, pipeline = thesis_feed("kalman", 211), Pipeline(Glucose(variant="kalman"), {})
    points, published = [], []
    for row in range(211):
        table = {name: column[row : row + 1] for name, column in feed.items()}
        results = pipeline.advance(decode_table(table, Fields(), pipeline.model)[0])
        published.append(np.isfinite(results.estimates.values[0, 1]))
        points.append(pipeline.table.states["point"][0].copy())
    assert (np.flatnonzero(np.diff(points, axis=0).any(axis=1)) + 2).tolist() == [150, 170, 190, 210]
    assert published == [False] * 150 + [True] * 61


def shortfall_of_the_first_fit(seed):
    feed, pipeline = thesis_feed("kalman", 150, seed), Pipeline(Glucose(variant="kalman"), {})
    pipeline.advance(decode_table(feed, Fields(), pipeline.model)[0])
    free = [0, 1, 2, 3, 4, regimes.MOVE, regimes.LOG_STATE_VAR]

    def cost(x):
        alpha, mu = np.exp(x[0]), x[5] + (1 - x[4]) * regimes.CENTRE
        table = regimes.Table(alpha, alpha * x[1] / 288, *np.exp(x[2:4]), x[4], (mu,), (np.exp(x[6]),), (1,))
        return -path_loglik(table, [0] * 150, feed["isig"], feed["fingerstick"])

    ours = pipeline.table.states["point"][0, free]
    return cost(ours) - optimize.minimize(cost, ours, bounds=np.array(regimes.BOUNDS)[free]).fun


def test_algorithm_5_reaches_the_maximum():
    # Its search has a fixed budget, which on some feeds ends part of the way along a ridge.
    assert np.median([shortfall_of_the_first_fit(seed) for seed in range(7)]) < 0.3


def test_algorithm_5_waits_for_fingersticks_and_starts_again_with_each_sensor():
    feed = thesis_feed("kalman", 1100)
    feed["fingerstick"][:40] = np.nan
    known = np.isfinite(Filter("glucose", variant="kalman").run(feed)["glucose"])
    fifth = np.flatnonzero(np.isfinite(feed["fingerstick"]))[4]
    assert (np.flatnonzero(np.diff(known)) + 1).tolist() == [fifth + 1, 864, 864 + 150]


def test_the_fit_follows_a_sensor_that_outlasts_the_window():
    steps, rng = 2 * refitting.WINDOW, np.random.default_rng(0)
    glucose = 150 + 40 * np.sin(np.arange(steps) / 20)
    isig = rng.normal(np.linspace(0.3, 0.2, steps) * glucose, 0.5)
    sticks = np.where(np.arange(steps) % 30 == 0, glucose, np.nan)
    result = Filter("glucose", variant="kalman").run({"isig": isig, "fingerstick": sticks})
    assert np.abs(result["glucose"] / glucose - 1)[-500:].mean() < 0.02
