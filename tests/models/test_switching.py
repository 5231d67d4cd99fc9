"""The switching core against enumeration of every path of regimes."""

import itertools

import numpy as np
import pytest
from scipy import linalg, stats

from driftline import ConfigError, Filter
from driftline.models import create_model
from driftline.models.custom.linear import TREND
from driftline.models.custom.switching import CALM_AND_STORM
from support.examples import simulated_table

CHAIN = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.5, 0.0, 0.5]])
SLOPE, OFFSET, Q, R = [0.9, 1.1, 0.2], [0.0, 1.0, -2.0], [0.1, 0.5, 2.0], [1.0, 0.3, 0.5]
MODEL = {
    "observation": 1,
    "initial_mean": 0.5,
    "initial_cov": 2,
    "chain": CHAIN,
    "regimes": [
        {"transition": a, "state_offset": b, "state_cov": q, "obs_cov": r}
        for a, b, q, r in zip(SLOPE, OFFSET, Q, R, strict=True)
    ],
}
Y = np.array([0.3, 1.9, np.nan, 3.5, -1.0, -0.4, 0.8])


def enumerate_paths(y):
    """Each path's probability and final moments, from its joint Gaussian: no recursion on readings."""
    start, seen, rows = np.linalg.matrix_power(CHAIN, 200)[0], np.isfinite(y), []
    for path in itertools.product(range(3), repeat=len(y)):
        if prior := start[path[0]] * CHAIN[path[:-1], path[1:]].prod():
            a, b, q, r = (np.take(each, path) for each in (SLOPE, OFFSET, Q, R))
            solve = linalg.inv(np.eye(len(y)) - np.diag(a[1:], -1))
            mean, cov = solve @ [0.5, *b[1:]], solve @ np.diag([2, *q[1:]]) @ solve.T
            observed = (cov + np.diag(r))[np.ix_(seen, seen)]
            gain = linalg.solve(observed, cov[seen, -1])
            weight = prior * stats.multivariate_normal.pdf(y[seen], mean[seen], observed)
            rows.append(
                (weight, mean[-1] + gain @ (y - mean)[seen], cov[-1, -1] - gain @ cov[seen, -1], *path)
            )
    weight, mean, variance, *path = np.array(rows).T
    p, paths = weight / weight.sum(), np.array(path).astype(int)
    ahead = (CHAIN[paths[-1]] * (np.outer(mean, SLOPE) + OFFSET)).sum(axis=1)
    spread = (np.outer(mean, SLOPE) + OFFSET - p @ ahead) ** 2 + np.outer(variance, np.square(SLOPE)) + Q + R
    return {
        "forecast_sd": np.sqrt(p @ (CHAIN[paths[-1]] * spread).sum(axis=1)),
        "evidence": np.log(weight.sum()),
        "state_1": p @ mean,
        "state_1_sd": np.sqrt(p @ (variance + (mean - p @ mean) ** 2)),
        "p_regime_2": p @ (paths[-1] == 1),
        "forecast": p @ ahead,
        "delayed_p_regime_2": p @ (paths[max(len(y) - 3, 0)] == 1),
    }


@pytest.fixture(scope="module")
def exact():
    steps = [enumerate_paths(Y[: t + 1]) for t in range(len(Y))]
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


@pytest.mark.parametrize("method", ["top_k", "fearnhead_clifford"])
def test_with_room_for_every_path_it_is_exact(exact, method):
    ours = Filter("switching", **MODEL, method=method, paths=48, lookahead=2).run(Y)
    np.testing.assert_allclose(np.nancumsum(ours["loglik"]), exact["evidence"], rtol=1e-10)
    for name in ("state_1", "state_1_sd", "p_regime_2", "forecast", "forecast_sd"):
        np.testing.assert_allclose(ours[name], exact[name], rtol=1e-9, err_msg=name)
    np.testing.assert_allclose(ours["delayed_p_regime_2"][2:], exact["delayed_p_regime_2"][2:], rtol=1e-9)
    np.testing.assert_array_equal(ours["delayed_time"], [np.nan, np.nan, 0, 1, 2, 3, 4])


@pytest.mark.parametrize("method", ["mixture_kalman", "fearnhead_clifford"])
@pytest.mark.parametrize(("paths", "lookahead"), [(8, 0), (48, 2)])
def test_sampling_agrees_within_monte_carlo_error(exact, method, paths, lookahead):
    runs, table = 2000, {"key": np.arange(2000).repeat(len(Y)), "value": np.tile(Y, 2000)}
    ours = Filter("switching", **MODEL, method=method, paths=paths, lookahead=lookahead).run(table)
    ratios = np.exp(np.nansum(ours["loglik"].reshape(runs, -1), axis=1) - exact["evidence"][-1])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) + 2e-3
    for name in ("state_1", "p_regime_2"):
        np.testing.assert_allclose(ours[name].reshape(runs, -1).mean(axis=0), exact[name], atol=0.3 / paths)


def test_a_few_of_the_best_paths_are_close(exact):
    ours = Filter("switching", **MODEL, method="top_k", paths=8).run(Y)
    assert np.nansum(ours["loglik"]) == pytest.approx(exact["evidence"][-1], abs=0.1)
    np.testing.assert_allclose(ours["state_1"], exact["state_1"], atol=0.05)


def test_one_regime_is_the_kalman_filter():
    start = {"initial_mean": [0, 1], "initial_cov": [4, 4]}
    ours = Filter("switching", **TREND, **start, regimes=[{}], chain=1, paths=1).run(Y)
    kalman = Filter("linear", **TREND, **start).run(Y)
    for name in ("loglik", "state_1", "state_2_sd", "forecast", "forecast_sd", "surprise"):
        np.testing.assert_allclose(ours[name], kalman[name], rtol=1e-10)


def test_elapsed_time_equals_missing_steps():
    timed = Filter("switching", **MODEL, paths=8, step="1s").run(
        {"value": Y[np.isfinite(Y)], "time": [0, 1, 3, 4, 5, 6]}
    )
    counted = Filter("switching", **MODEL, paths=8).run(Y)
    np.testing.assert_array_equal(timed["state_1"], counted["state_1"][np.isfinite(Y)])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"chain": [[0.5, 0.4], [0.1, 0.9]]}, "add up to 1"),
        ({"regimes": [{"state_cov": 1}, {}]}, "state_cov: is required, for the whole model or in regimes.1"),
        ({"regimes": [{"state_cov": 1}, {"state_cov": [1, 2]}]}, "regimes.1.state_cov: should be 1 × 1"),
        (
            {"regimes": [{"state_cov": 1}, {"state_cvo": 1}]},
            "regimes.1.state_cvo: unknown setting; did you mean 'state_cov'",
        ),
        ({"lookahead": 12}, "lookahead: paths × regimes"),
    ],
)
def test_bad_settings_are_refused_by_name(change, words):
    with pytest.raises(ConfigError, match=words):
        Filter("switching", **CALM_AND_STORM | change)


def test_the_kept_paths_stay_distinct_on_a_long_stream():
    """Once they are all alike, the score falls about 0.09 a step below that of sampling them."""
    keys, steps = 8, 5000
    table = simulated_table(create_model("switching", CALM_AND_STORM), keys, steps)
    ours, sampled = (
        Filter("switching", **CALM_AND_STORM, paths=8, method=method).run(table)["loglik"]
        for method in ("fearnhead_clifford", "mixture_kalman")
    )
    assert (ours - sampled).reshape(steps, keys)[2000:].mean(axis=0).min() > -0.01
