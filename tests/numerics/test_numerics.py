import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from driftline.learning import liu_west, storvik
from driftline.numerics import distributions, elementary, random, resampling
from driftline.numerics.layout import layout_of


def callable_from_python(kernel):
    return numba.njit(lambda *arguments: kernel(*arguments))


def mapped(function, values):
    each = numba.njit(lambda values: [function(x) for x in values])
    return np.array(each(values.astype(np.float32)))


philox, fill_normal, uniform = map(callable_from_python, (random.philox, random.fill_normal, random.uniform))
systematic, max32 = map(callable_from_python, (resampling.systematic, elementary.max32))


def normals(size, stream=1, step=0, purpose=0):
    out = np.zeros(size, np.float32)
    fill_normal(out, np.uint64(stream), step, purpose)
    return out.astype(float)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0, 0, 0), 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((2**32 - 1,) * 4, 2**64 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            0x299F31D0_A4093822,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_its_published_known_answers(counter, key, expected):
    assert philox(*map(np.uint64, (*counter, key))) == expected


def test_normals_are_normal_in_body_and_tail():
    draws = normals(2_000_000)
    assert stats.kstest(draws, "norm").pvalue > 0.01
    assert stats.binomtest(int((np.abs(draws) > 4).sum()), len(draws), 2 * stats.norm.sf(4)).pvalue > 0.01


def test_draws_are_independent_across_every_part_of_the_counter():
    size = 200_000
    others = [
        normals(size, stream=2),
        normals(size, step=1),
        normals(size, step=2**32),
        normals(size, purpose=1),
    ]
    rows = np.array([*normals(4 * size).reshape(4, size), *others])
    for moment in (rows, rows**2):
        assert np.abs(np.corrcoef(moment) - np.eye(8)).max() < 4.5 / np.sqrt(size)


def test_uniforms_are_uniform():
    assert stats.kstest([uniform(np.uint64(3), step, 0) for step in range(20_000)], "uniform").pvalue > 0.01


def test_chi_square_draws_are_close():
    z = np.linspace(-2.5, 2.5, 21)
    ours = [random.chi_square(each, 10.0) for each in z]
    np.testing.assert_allclose(stats.chi2.cdf(ours, 10), stats.norm.cdf(z), atol=0.002)


@pytest.mark.parametrize(
    ("ours", "exact", "values", "rtol", "atol"),
    [
        (elementary.exp32, np.exp, np.linspace(-80, 80, 200_001), 4e-7, 0),
        (elementary.log32, np.log, np.geomspace(1e-37, 1e38, 200_001), 3e-7, 1e-7),
        (elementary.tanh32, np.tanh, np.linspace(-50, 50, 200_001), 0, 3e-7),
        (elementary.atanh32, np.arctanh, np.linspace(-0.99, 0.99, 200_001), 3e-7, 2e-7),
        (
            elementary.sincos32,
            lambda x: np.column_stack([np.sin(x), np.cos(x)]),
            np.linspace(-1.57, 1.57, 200_001),
            0,
            7e-7,
        ),
    ],
)
def test_approximations_are_good_to_single_precision(ours, exact, values, rtol, atol):
    np.testing.assert_allclose(
        mapped(ours, values), exact(values.astype(np.float32).astype(float)), rtol, atol
    )


def test_exp_stays_finite_and_positive():
    values = mapped(elementary.exp32, np.array([-np.inf, -1e30, np.nan, 1e30, np.inf]))
    assert (np.isfinite(values) & (values > 0)).all()


@given(arrays(np.float32, st.integers(1, 70), elements=st.floats(width=32, allow_nan=False)))
def test_the_integer_maximum_is_the_maximum(values):
    assert max32(values) == values.max()


@given(
    weights=arrays(float, st.integers(1, 50), elements=st.floats(0, 1)).filter(lambda w: w.sum() > 0.01),
    offset=st.floats(1e-9, 1 - 1e-9),
)
def test_systematic_resampling_gives_each_particle_its_share(weights, offset):
    weights, ancestors = weights / weights.sum(), np.zeros(len(weights), np.uint32)
    systematic(weights, offset, ancestors)
    assert np.abs(np.bincount(ancestors, minlength=len(weights)) - len(weights) * weights).max() < 1 + 1e-9


def test_resampling_is_unbiased_and_safe_when_weights_fall_short():
    weights, ancestors, copies = np.array([0.1, 0.0, 0.55, 0.35]), np.zeros(4, np.uint32), np.zeros(4)
    for offset in (np.arange(1000) + 0.5) / 1000:
        systematic(weights, offset, ancestors)
        copies += np.bincount(ancestors, minlength=4)
    np.testing.assert_allclose(copies / 1000, 4 * weights, atol=2e-3)
    systematic(weights * 0.999, 1e-9, ancestors)
    assert ancestors.max() == 3


@pytest.mark.parametrize("dof", [1, 2, 3, 8])
def test_chi_square_rarity_matches_scipy_far_into_the_tail(dof):
    statistics = np.geomspace(0.5, 1200, 30)
    ours = [distributions.chi_square_as_normal(each, dof) for each in statistics]
    np.testing.assert_allclose(ours, stats.norm.isf(stats.chi2.sf(statistics, dof) / 2), rtol=1e-5)


def test_jitter_keeps_mean_and_covariance_and_revives_a_collapsed_parameter():
    cov, n = np.array([[1, 0.8, 0], [0.8, 2, 0], [0, 0, 0]]), 40_000
    theta = np.random.default_rng(0).multivariate_normal([5, -3, 1], cov, n).T.astype(np.float32, order="C")
    before = theta.copy()
    work = np.zeros(1, layout_of(liu_west.workspace(3, n)))[0]
    work["table"]["floor"] = 0.1, 0.1, 0.2
    callable_from_python(liu_west.measure)(theta, work["jitter"])
    callable_from_python(liu_west.noise_to_floors)(work, work)
    callable_from_python(liu_west.jitter)(theta, work["jitter"], np.uint64(1), 0, 0)
    np.testing.assert_allclose(theta.mean(axis=1), before.mean(axis=1), atol=0.006)
    np.testing.assert_allclose(np.cov(theta), np.cov(before) + np.diag([0, 0, 0.04]), atol=0.015)
    assert theta[2].std() == pytest.approx(0.2, rel=0.02)
    assert (theta != before).mean() > 0.99


@pytest.mark.parametrize("k", [1, 3, 5])
def test_storvik_draws_follow_the_batch_conjugate_posterior(k):
    rng, mean, sd = np.random.default_rng(0), np.resize([0.0, 0.5, 0.0], k), np.resize([1.0, 0.3, 2.0], k)
    x = np.column_stack([np.ones(30), rng.normal(1, 1, (30, k - 1))])
    y = x @ np.resize([1, -1, 2], k) + rng.normal(0, 0.5, 30)
    sums = storvik.prior_sums(mean, sd, 0.4, 10).reshape(-1, 1)
    for row, target in zip(x, y, strict=True):
        storvik.observe(sums, np.append(row, target)[:, None])
    draws, factors = (
        rng.normal(size=(k + 1, 200_004)).astype(np.float32),
        np.zeros((len(sums) + 1, storvik.BLOCK)),
    )
    callable_from_python(storvik.draw)(sums.repeat(200_004, axis=1), 40.0, draws, factors)
    prior = np.diag((0.4 / sd) ** 2)
    beta = np.linalg.solve(prior + x.T @ x, prior @ mean + x.T @ y)
    tau2 = (10 * 0.4**2 + ((y - x @ beta) ** 2).sum() + (beta - mean) @ prior @ (beta - mean)) / 38
    cov = tau2 * np.linalg.inv(prior + x.T @ x)
    whitened = np.linalg.solve(np.linalg.cholesky(cov), draws[:k] - beta[:, None])
    # Five standard errors of a mean, and of a variance, of 200,000 draws.
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=0.012)
    np.testing.assert_allclose(np.cov(whitened), np.eye(k), atol=0.018)
    assert (draws[k] ** 2).mean() == pytest.approx(tau2, rel=0.005)
