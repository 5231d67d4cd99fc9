"""The oracle is Gaussian process regression: an integrated Wiener process, plus a line with a flat prior."""

import numpy as np
import pytest
from scipy import special

from driftline import Filter, fit, smooth
from support.results import assert_recovered, raised

GIVEN = {"acceleration_sd": 0.2, "noise_sd": 3.0}


def covariances(a, b):
    """For unit noise: those of the position at times a with that at times b, and of the velocity with it."""
    a, low, high = a[:, None], np.minimum.outer(a, b), np.maximum.outer(a, b)
    return low**2 * (3 * high - low) / 6, np.where(a < b, a * b - a**2 / 2, b**2 / 2)


def journey(steps, spacing=1.0, sds=(3.0,), seed=0):
    """Readings in two dimensions at irregular times, and the true x."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.integers(1, 9, steps)) / 4
    paths = np.linalg.cholesky(0.2**2 * covariances(t, t)[0]) @ rng.normal(size=(steps, 2))
    paths += np.outer(t, [3, -1]) + np.array([5000, -70])
    accuracy = rng.choice(sds, steps)
    x, y = rng.normal(paths.T, accuracy)
    return {"time": t * spacing, "x": x, "y": y, "accuracy": accuracy}, paths[:, 0]


def kriged(t, y, sds, at):
    """Means and deviations of the position and the velocity at one time, from the readings that are known."""
    t, y, sds = (each[np.isfinite(y)] for each in (t, y, sds))
    line = np.column_stack([np.ones_like(t), t])
    system = np.block([[0.04 * covariances(t, t)[0] + np.diag(sds**2), line], [line.T, np.zeros((2, 2))]])
    links = np.hstack([0.04 * np.vstack(covariances(np.array([at]), t)), [[1, at], [0, 1]]])
    weights = np.linalg.solve(system, links.T).T
    return weights[:, :-2] @ y, np.sqrt(0.04 * np.array([at**3 / 3, at]) - (weights * links).sum(axis=1))


def without_accuracy(table):
    return {name: column for name, column in table.items() if name != "accuracy"}


@pytest.mark.parametrize("step", [1, 60])
def test_filter_forecast_and_smoother_are_exact_at_irregular_times(step):
    table, _ = journey(40, sds=(1.0, 3.0, 20.0))
    table["time"][[1, 20]] = table["time"][[0, 19]]
    table["x"][[2, 10, 11]] = table["y"][[0, 1, 30]] = table["accuracy"][15] = np.nan
    t, sds, settings = table["time"], np.nan_to_num(table["accuracy"], nan=3), GIVEN | {"step": f"{step}s"}
    live, smoothed = Filter("track", **settings, horizon=2.5).run(table), smooth("track", table, **settings)
    for axis in "xy":
        names = (axis, f"velocity_{axis}")
        for i in range(3, 40):
            past = t[: i + 1], table[axis][: i + 1], sds[: i + 1]
            ours = [[live[name + end][i] for name in names] for end in ("", "_sd")]
            np.testing.assert_allclose(ours, kriged(*past, t[i]), rtol=1e-6)
        for i in range(2 * (axis == "y"), 40):
            ours = [[smoothed[name + end][i] for name in names] for end in ("", "_sd")]
            np.testing.assert_allclose(ours, kriged(t, table[axis], sds, t[i]), rtol=1e-4)
        (mean, _), (sd, _) = kriged(t, table[axis], sds, t[-1] + 2.5 * step)
        assert live[f"forecast_{axis}"][-1] == pytest.approx(mean)
        assert live[f"forecast_{axis}_sd"][-1] == pytest.approx(np.hypot(sd, sds[-1]))
    assert live["speed"][-1] == pytest.approx(np.hypot(live["velocity_x"][-1], live["velocity_y"][-1]))
    assert np.isnan([live["z"], smoothed["z"]]).all() and np.isnan(live["velocity_x"][:3]).all()


@pytest.mark.parametrize("has_accuracy", [False, True])
def test_learning_matches_the_batch_marginal_likelihood(has_accuracy):
    table, _ = journey(14)

    def log_evidence(count):
        t, y = table["time"][:count], np.column_stack([table["x"], table["y"]])[:count]
        free = np.linalg.svd(np.vander(t, 2))[0][:, 2:]  # what no line affects
        terms, dof = [], 2 * (count - 2)
        for ratio in 10 ** (np.arange(-66, 28) / 3):
            cov = 9 * free.T @ (ratio * covariances(t, t)[0] + np.eye(count)) @ free
            squares = np.sum(free.T @ y * np.linalg.solve(cov, free.T @ y))
            known = -squares / 2 - dof / 2 * np.log(2 * np.pi)
            learned = special.gammaln(dof / 2) - dof / 2 * np.log(np.pi * squares)
            terms.append((known if has_accuracy else learned) - np.linalg.slogdet(cov)[1])
        return special.logsumexp(terms) - np.linalg.slogdet(np.vander(t, 2).T @ np.vander(t, 2))[1]

    ours = Filter("track").run(table if has_accuracy else without_accuracy(table))["loglik"]
    # The slack is the fading memory, which the oracle lacks.
    np.testing.assert_allclose(ours[3:], np.diff([log_evidence(n) for n in range(3, 15)]), atol=0.05)


@pytest.mark.parametrize(("spacing", "unit"), [(0.004, 1), (1, 1e-9), (86_400, 1e6)])
@pytest.mark.parametrize("has_accuracy", [False, True])
def test_with_no_settings_it_nears_the_filter_that_knows_them(spacing, unit, has_accuracy):
    table, x = journey(500, sds=(1.0, 3.0, 20.0) if has_accuracy else (3.0,))
    best = Filter("track", **GIVEN).run(table)["x"]
    table = {name: column * (spacing if name == "time" else unit) for name, column in table.items()}
    ours = Filter("track").run(table if has_accuracy else without_accuracy(table))
    assert np.std((ours["x"] / unit - x)[100:]) < 1.05 * np.std((best - x)[100:])
    # Its deviation is near 0.1, and the bank's steps are 0.38 apart.
    assert abs(np.log(ours["acceleration_sd"][-1] / unit * spacing**1.5 / 0.2)) < 0.6


def test_a_glitch_alerts_and_moves_neither_the_filter_nor_the_smoother():
    table, x = journey(300)
    table["x"][200] += 800
    live = Filter("track").run(table)
    assert np.flatnonzero(live["surprise"] > 6).tolist() == [200] and raised(live, "outlier")
    for result in (live, smooth("track", table)):
        assert abs(result["x"][200] - x[200]) < 4 * result["x_sd"][200] < 20


def test_a_line_with_no_noise_has_its_slope_and_no_alert():
    result = Filter("track").run(5 + 0.37 * np.arange(2000))
    assert not result.alerts
    np.testing.assert_allclose(result["velocity_x"][1:], 0.37)


def test_fit_recovers_what_the_readings_do_not_state():
    table, _ = journey(500)
    assert_recovered(fit("track", without_accuracy(table)), GIVEN)
    assert_recovered(fit("track", table), {"acceleration_sd": 0.2})
