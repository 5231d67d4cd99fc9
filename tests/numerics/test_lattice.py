"""The lattice's kernels, run as Python."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftline.filters.discrete import belief, fixed_grid

PLACES = np.arange(fixed_grid.NODES)


def moved(centre, variance):
    work, masses = np.recarray(1, fixed_grid.WORKSPACE)[0], np.eye(fixed_grid.NODES)[0]
    work.centres[:], work.variances[:] = centre, variance
    fixed_grid.predict(masses, work, masses)
    return masses


@settings(max_examples=30)
@given(centre=st.floats(50, 70), variance=st.floats(0.25, 50))
def test_a_move_keeps_its_mean_and_variance_however_narrow(centre, variance):
    mean, sd = belief.moments(moved(centre, variance), PLACES)
    assert mean == pytest.approx(centre, abs=0.005)
    assert sd**2 == pytest.approx(variance, rel=0.03)


@settings(max_examples=30)
@given(centre=st.floats(), variance=st.floats(0, 1e300))
def test_any_move_leaves_probabilities(centre, variance):
    masses = moved(centre, variance)
    assert masses.min() >= 0 and masses.sum() == pytest.approx(1)


def test_an_end_is_a_mirror():
    folded = np.exp(-((PLACES - 2) ** 2) / 18) + np.exp(-((PLACES + 3) ** 2) / 18)
    np.testing.assert_allclose(moved(2, 9), folded / folded.sum(), atol=1e-15)
    np.testing.assert_allclose(moved(fixed_grid.NODES - 3, 9)[::-1], folded / folded.sum(), atol=1e-15)
