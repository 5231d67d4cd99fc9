"""The general Kalman update against the textbook's matrices, and each faster form against it.

Kernels run as plain Python.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from driftline.filters.gaussian import gain_cache, harmonic, kalman
from driftline.filters.mixture import per_particle_kalman
from driftline.learning.least_squares import regress

N, R, Y = 5, 0.7, 1.3


def scratch(layout):
    zeros = np.zeros(1, layout)
    return SimpleNamespace(**{name: zeros[name][0] for name in layout.names})


def general(mean, cov, h, r=R):
    """The new mean and covariance, the innovation and its variance."""
    mean, cov = mean.copy(), cov.copy()
    return mean, cov, *kalman.update_scalar(mean, cov, h, r, Y, scratch(kalman.workspace(len(h))))


def assert_same(found, expected, atol=1e-10):
    for ours, theirs in zip(found, expected, strict=False):
        assert_allclose(ours, theirs, atol=atol)


@pytest.fixture
def prior():
    """A mean, a covariance and a reading's row."""
    mean, h, *root = np.random.default_rng(0).normal(size=(N + 2, N))
    return mean, np.transpose(root) @ root + np.eye(N), h


def test_the_general_update_is_the_information_form(prior):
    mean, cov, h = prior
    after = np.linalg.inv(np.linalg.inv(cov) + np.outer(h, h) / R)
    centre = after @ (np.linalg.solve(cov, mean) + h * Y / R)
    assert_same(general(*prior), (centre, after, Y - h @ mean, h @ cov @ h + R))


@pytest.mark.parametrize("variance", [0, 2, 1e20])
def test_a_single_state(variance):
    gain, after, total = kalman.univariate_gain(variance, R, -0.4)
    mean, cov, error, expected = general(np.array([3.0]), np.array([[float(variance)]]), np.array([-0.4]))
    assert [3 + gain * error, after, total] == pytest.approx([mean[0], cov[0, 0], expected])


def test_the_short_form_with_a_state_included_later(prior):
    mean, cov, h = prior
    expected, spread = general(mean, cov, h + np.eye(N)[2], 0.0), np.zeros(N)
    forecast, variance = harmonic.include(2, mean, cov, spread, *harmonic.project(mean, cov, h, spread))
    kalman.correct(mean, cov, spread, (Y - forecast) / variance, 1 / variance)
    assert_same((mean, cov, Y - forecast, variance), expected)


def test_the_diffuse_update_is_the_limit_of_a_vague_prior(prior):
    mean, cov, h = prior
    h[1] = 1
    expected = general(mean, cov + 1e9 * np.diag(np.eye(N)[1]), h)
    kalman.diffuse_update(mean, cov, h, R, Y, 1, np.zeros(N))
    assert_same((mean, cov), expected, atol=1e-5)


def test_recursive_least_squares(prior):
    mean, cov, h = prior
    expected = general(mean, cov, h, 1.0)
    regress(mean[None], cov, h, np.array([Y]), np.zeros(N))
    assert_same((mean, cov), expected)


def test_a_cached_gain(prior):
    mean, cov, h = prior
    f, q, kept = np.tri(N) / 2, np.eye(N), scratch(gain_cache.record(N))
    *expected, error, variance = general(f @ mean, f @ cov @ f.T + q, h)
    assert gain_cache.derive(kept, 1, cov, f, q, h, R, scratch(kalman.workspace(N)))
    residual = gain_cache.apply(kept, mean, cov, f, h, Y, np.zeros(N))
    assert_same((mean, cov, residual), (*expected, error / variance**0.5))


def test_a_filter_per_particle(prior):
    mean, cov, h = prior
    lower, noises, work = np.tril_indices(N), [R, 5.0], scratch(per_particle_kalman.workspace(N, 2))
    bank = np.column_stack([np.r_[mean, cov[lower]]] * 2)
    per_particle_kalman.project(bank, h, work)
    work.variance += noises
    per_particle_kalman.update(bank, Y, work)
    for column, noise in zip(bank.T, noises, strict=True):
        centre, after, _, _ = general(mean, cov, h, noise)
        assert_allclose(column, np.r_[centre, after[lower]], atol=1e-10)
