import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from driftline.numerics import tails

LAWS = [
    *((tails.STUDENT, dof, stats.t(dof)) for dof in (2.1, 4, 30, 100)),
    *((tails.STABLE, alpha, stats.levy_stable(alpha, 0)) for alpha in (1.1, 1.5, 1.9, 1.99)),
]


def read(table, family, index, sizes):
    shape = np.float32(tails.shape_of(family, index))
    return np.array([tails.look_up(table, family, shape, each) for each in np.log(sizes, dtype=np.float32)])


@pytest.mark.parametrize(("family", "index", "law"), LAWS)
def test_tables_match_scipy(family, index, law):
    sizes = np.geomspace(0.02, 100, 25)
    np.testing.assert_allclose(read(tails.LOG_DENSITY, family, index, sizes), law.logpdf(sizes), 4e-3, 1e-3)
    sizes = sizes[:-4]
    two_tails = np.log(2 * law.sf(sizes))
    np.testing.assert_allclose(read(tails.LOG_TWO_TAILS, family, index, sizes), two_tails, 4e-3, 2e-3)


@given(alpha=st.floats(1.1, 1.99), size=st.floats(1e3, 1e12))
def test_a_stable_tail_follows_its_power_law_beyond_the_table(alpha, size):
    expected = np.log(special.gamma(alpha + 1) * np.sin(np.pi * alpha / 2) / np.pi) - (alpha + 1) * np.log(
        size
    )
    assert read(tails.LOG_DENSITY, tails.STABLE, alpha, [size])[0] == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize(("family", "index", "law"), LAWS[1::4])
def test_samples_follow_their_law(family, index, law):
    draws, points = tails.sample(family, index, 200_000, np.random.default_rng(0)), [-8, -2, -0.5, 0.3, 1, 4]
    np.testing.assert_allclose((draws[:, None] < points).mean(axis=0), law.cdf(points), atol=0.003)
