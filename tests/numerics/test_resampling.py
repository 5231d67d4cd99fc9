from typing import get_args

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from driftline.filters.particle import smc
from driftline.numerics.layout import aligned_zeros

SIZE = 8
WEIGHTS = np.array([0.03, 0.0, 0.3, 0.07, 0.21, 0.09, 0.3, 0.0])

pytestmark = pytest.mark.parametrize("scheme", get_args(smc.Resampling))


@numba.njit
def choose(work, uniform):
    smc.choose_ancestors(work[0], uniform)


def copies(scheme, weights, uniform):
    work = aligned_zeros(1, smc.workspace(SIZE, scheme))
    work["weights"], work["ancestors"] = weights, SIZE
    choose(work, uniform)
    return np.bincount(work["ancestors"][0], minlength=SIZE)


def variance_in_theory(scheme):
    shares = SIZE * WEIGHTS
    fractions, ends = shares % 1, shares.cumsum()
    strata = np.arange(SIZE)[:, None]
    overlaps = (np.minimum(ends, strata + 1) - np.maximum(ends - shares, strata)).clip(0)
    return {
        "systematic": fractions * (1 - fractions),
        "stratified": (overlaps * (1 - overlaps)).sum(axis=0),
        "residual": fractions * (1 - fractions / fractions.sum()),
        "multinomial": shares * (1 - WEIGHTS),
    }[scheme]


def test_copies_have_the_mean_and_variance_of_the_scheme(scheme):
    counts = np.array([copies(scheme, WEIGHTS, u) for u in np.random.default_rng(0).random(8000)])
    np.testing.assert_allclose(counts.mean(axis=0), SIZE * WEIGHTS, atol=0.04)
    np.testing.assert_allclose(counts.var(axis=0), variance_in_theory(scheme), rtol=0.1, atol=1e-6)


@given(
    weights=arrays(float, SIZE, elements=st.floats(0, 1)).filter(lambda w: w.sum() > 0.01),
    total=st.sampled_from([0.999, 1, 1.001]),
    uniform=st.floats(1e-9, 1 - 1e-9),
)
def test_every_place_is_filled_even_if_the_weights_do_not_add_up(scheme, weights, total, uniform):
    weights = weights * total / weights.sum()
    counts = copies(scheme, weights, uniform)
    assert len(counts) == SIZE
    if scheme == "residual":
        assert (counts >= np.floor(SIZE * weights - 1e-5)).all()
