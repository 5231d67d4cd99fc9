"""The shared learning kernels. Most run here as plain Python, which needs no compiling."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from driftline.learning import online_em, particle_learning, spread_inflation, storvik

ROWS = storvik.rows(3)
PRIOR = storvik.prior_sums(np.zeros(3), np.ones(3), 1.0, 10)


def test_the_mixture_is_close_to_the_log_of_a_squared_normal():
    x = np.linspace(-40, 6, 4601)
    exact = stats.chi2.pdf(np.exp(x), 1) * np.exp(x)
    parts = stats.norm.pdf(x[:, None], particle_learning.MEANS, np.sqrt(particle_learning.VARIANCES))
    mixture = parts @ particle_learning.SHARES
    mean = np.average(x, weights=mixture)
    assert np.abs(mixture - exact).max() < 0.012
    assert mean == pytest.approx(-1.27036, abs=1e-3)
    assert np.average((x - mean) ** 2, weights=mixture) == pytest.approx(np.pi**2 / 2, abs=1e-3)


@given(seed=st.integers(0, 1000), window=st.floats(5, 500))
def test_em_with_forgetting_is_weighted_least_squares(seed, window):
    rng, weights = np.random.default_rng(seed), np.array([0.7, 0.3])
    x, y = np.dstack([np.ones((30, 2)), rng.normal(size=(30, 2, 2))]), rng.normal(size=(30, 2))
    sums, pooled, estimates = np.zeros((ROWS, 2)), np.zeros((ROWS, 1)), np.zeros((4, 1))
    for t in range(30):
        storvik.forget(sums, window, np.zeros(ROWS))
        storvik.observe(sums, np.vstack([x[t].T, y[t]]))
    factors = np.zeros((ROWS + 1, storvik.BLOCK))
    online_em.pool(sums, weights, pooled)
    online_em.maximise(pooled, 20.0, estimates, factors)
    roots = np.sqrt(np.outer((1 - 1 / window) ** np.arange(29, -1, -1), weights)).ravel()
    design = x.reshape(-1, 3) * roots[:, None]
    beta, (squares,), *_ = np.linalg.lstsq(design, y.ravel() * roots)
    np.testing.assert_allclose(estimates.ravel(), [*beta, np.sqrt(squares / 20)], atol=1e-9)
    assert online_em.log_volume(pooled, 3, factors) == pytest.approx(np.linalg.slogdet(design.T @ design)[1])


def test_without_cases_the_sums_settle_on_the_lasting_prior():
    sums = np.full((ROWS, 1), 50.0)
    for _ in range(400):
        storvik.forget(sums, 20, PRIOR)
    np.testing.assert_allclose(sums.ravel(), PRIOR, atol=1e-6)


def test_a_spread_is_widened_to_that_of_past_estimates_and_never_narrowed():
    estimates, spreads = np.random.default_rng(0).normal(3, 2, (500, 2)), np.array([0.1, 9.0])
    past = SimpleNamespace(**{name: np.zeros(2) for name in spread_inflation.record(2).names})
    spread_inflation.begin(past, estimates[0], np.zeros(2), np.ones(2))
    for row in estimates[1:]:
        spread_inflation.note(past, row, 1000)
    spread_inflation.widen(past, spreads)
    np.testing.assert_allclose(spreads, [estimates[:, 0].std(), 9])
