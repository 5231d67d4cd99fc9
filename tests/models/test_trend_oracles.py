"""The trend filters against answers worked out another way."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import special, stats

from driftline import Filter
from driftline.models.general.trend import OUTLIER_SIZE, Trend

ORDER, RATE, SIZE, OUTLIERS, PHI, LAG = 3, 0.1, 0.7, 0.05, 0.5, 4
EXACT = {"order": ORDER, "change_rate": RATE, "change_size": SIZE, "outlier_rate": OUTLIERS, "lag": LAG}
EXACT |= {"correlation": PHI, "jumps": False, "paths": 243, "lookahead": 1}


def enumerated(y, x, unscored, noise_sd):
    """Generalised least squares on the whole series, for every path of (steady, change, outlier).

    Returns the log evidence up to a constant, and the trend's posterior means and deviations.
    """
    n, t = len(y), np.arange(len(y))
    sums = np.linalg.matrix_power(np.tri(n), ORDER)
    basis, gain = np.vander(t, ORDER).astype(float), np.ones(n) if x is None else x
    design = gain[:, None] * basis
    if x is not None:
        design, basis = np.column_stack([design, np.ones(n)]), np.column_stack([basis, np.zeros(n)])
    reach = 1 if x is None else 1 / np.cumsum(x**2) * (t + 1)
    dof, spread = n - design.shape[1], 1 / (1 - PHI**2)
    priors = np.log([(1 - RATE) * (1 - OUTLIERS), RATE, (1 - RATE) * OUTLIERS])
    scores, means, variances = [], [], []
    for tail in itertools.product(range(3), repeat=n - unscored):
        path = np.array([0] * unscored + list(tail))
        kinks = spread * sums * (reach * SIZE**2 * (path == 1)) @ sums.T
        noise = spread * (PHI ** np.abs(t - t[:, None]) + np.diag(OUTLIER_SIZE**2 * (path == 2)))
        inverse = np.linalg.inv(gain[:, None] * kinks * gain + noise)
        precision = design.T @ inverse @ design
        coefficients = np.linalg.solve(precision, design.T @ inverse @ y)
        residual, pull = y - design @ coefficients, kinks * gain @ inverse
        squares, left = residual @ inverse @ residual, basis - pull @ design
        if noise_sd:
            fit, scale = stats.norm.logpdf(0, 0, noise_sd) * dof - squares / noise_sd**2 / 2, noise_sd**2
        else:
            fit, scale = special.gammaln(dof / 2) - dof / 2 * np.log(np.pi * squares), squares / (dof - 2)
        volume = (np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(precision)[1]) / 2
        scores.append(priors[list(tail)].sum() + volume + fit)
        means.append(basis @ coefficients + pull @ residual)
        variances.append(
            scale * np.diag(kinks - pull * gain @ kinks + left @ np.linalg.solve(precision, left.T))
        )
    weights, means = special.softmax(scores), np.array(means)
    mean = weights @ means
    return special.logsumexp(scores), mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


@pytest.mark.parametrize("regressed", [False, True])
@pytest.mark.parametrize("noise_sd", [0.8, None])
@pytest.mark.parametrize("method", ["top_k", "fearnhead_clifford", "mixture_kalman"])
def test_spike_and_slab_agrees_with_enumeration(method, noise_sd, regressed):
    rng, unscored = np.random.default_rng(1), ORDER + regressed + (0 if noise_sd else 4)
    n = unscored + 5
    x = rng.normal(2, 0.7, n) if regressed else None
    y = rng.normal(size=n) + (np.arange(n) >= n - 3) * 2.5
    run = Filter("trend", **EXACT, method=method, noise_sd=noise_sd).run(
        {"value": y} | ({"regressor": x} if regressed else {})
    )
    evidence, mean, sd = enumerated(y, x, unscored, noise_sd)
    before, _, _ = enumerated(y[:-1], x[:-1] if regressed else None, unscored, noise_sd)
    found = [run[name][-1] for name in ("loglik", "trend", "trend_sd", "delayed_trend", "delayed_trend_sd")]
    expected = [evidence - before, mean[-1], sd[-1], mean[-1 - LAG], sd[-1 - LAG]]
    assert found == pytest.approx(expected, abs=0.08 if method == "mixture_kalman" else 1e-3)


def gaps_from_a_convex_solver(steps, regressed, rng):
    """The typical gap over the last 11 of the fit in hindsight, and that in the live estimate."""
    sd, penalty = 0.5, 3.0
    x = rng.normal(1, 0.5, steps) if regressed else np.ones(steps)
    y = x * 2 * (np.arange(steps) // 12 % 2) + rng.normal(0, sd, steps)
    fit, weight = cp.Variable(steps), penalty * sd * np.sqrt(np.mean(x**2))
    cp.Problem(
        cp.Minimize(cp.sum_squares(y - cp.multiply(x, fit)) / 2 + weight * cp.norm1(cp.diff(fit)))
    ).solve()
    settings = Trend.examples[1] | {"annealing": 1024, "noise_sd": sd, "penalty": penalty}
    table = {"value": np.append(y, [np.nan] * 10)} | (
        {"regressor": np.append(x, [1] * 10)} if regressed else {}
    )
    run = Filter("trend", **settings).run(table)
    return np.abs(run["delayed_trend"][-11:] - fit.value[-11:]).mean(), abs(
        run["trend"][steps - 1] - fit.value[-1]
    )


@pytest.mark.parametrize(("steps", "regressed"), [(30, False), (30, True), (90, False)])
def test_l1_agrees_with_a_convex_solver(steps, regressed):
    """90 steps overrun the window, so the summary of older readings is tested too."""
    rng = np.random.default_rng(2)
    # Annealing is random, and now and then slow to settle where the objective is nearly flat.
    gaps = [gaps_from_a_convex_solver(steps, regressed, rng) for _ in range(25)]
    np.testing.assert_array_less(np.median(gaps, axis=0), [0.03, 0.01])
