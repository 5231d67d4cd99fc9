import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from driftline import Filter
from driftline.errors import ConfigError

BUSINESS_CYCLE = {"chain": [[0.97, 0.03], [0.01, 0.99]], "means": [-2.5, 0.5], "sds": [1, 1]}


def test_the_business_cycle_example():
    result = Filter("hidden_markov", **BUSINESS_CYCLE).run([0.5, -1, -2.5])
    assert result["loglik"].sum() == pytest.approx(-7.551512, abs=1e-6)
    assert result["p_regime_1"][-1] == pytest.approx(0.679399, abs=1e-6)


@given(
    leave=st.tuples(st.floats(0.01, 1), st.floats(0.01, 1)),
    values=st.lists(st.floats(-5, 5) | st.just(np.nan), min_size=1, max_size=6),
    last=st.floats(-5, 5),
)
def test_it_equals_the_sum_over_all_paths(leave, values, last):
    chain = np.array([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]])
    means, sds, values = np.array([-1, 2.0]), np.array([0.7, 2]), np.array([*values, last])
    paths = np.array(list(itertools.product((0, 1), repeat=len(values))))
    prior = np.array(leave[::-1])[paths[:, 0]] / sum(leave) * chain[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    densities = stats.norm.pdf(values, means[paths], sds[paths])
    before, joint = prior * np.nanprod(densities[:, :-1], axis=1), prior * np.nanprod(densities, axis=1)
    now = means[paths[:, -1]]
    result = Filter("hidden_markov", chain=chain, means=means, sds=sds).run(values)
    assert np.nansum(result["loglik"]) == pytest.approx(np.log(joint.sum()))
    assert result["p_regime_2"][-1] == pytest.approx(np.average(paths[:, -1], weights=joint))
    forecast = np.average(now, weights=before)
    variance = np.average((now - forecast) ** 2 + sds[paths[:, -1]] ** 2, weights=before)
    assert (result["forecast"][-2], result["forecast_sd"][-2] ** 2) == pytest.approx((forecast, variance))
    below = np.average(stats.norm.cdf(last, now, sds[paths[:, -1]]), weights=before)
    assert stats.norm.cdf(result["residual"][-1]) == pytest.approx(below, abs=1e-6)


def test_parts_of_steps_add_up():
    seconds, values = np.array([0, 84, 168, 252]), [-2, np.nan, np.nan, 0.3]  # 4.2 steps in all
    timed = Filter("hidden_markov", **BUSINESS_CYCLE, step="1m").run(
        {"time": seconds.astype("M8[s]"), "value": values}
    )
    counted = Filter("hidden_markov", **BUSINESS_CYCLE).run([-2, np.nan, np.nan, np.nan, 0.3])
    assert timed["loglik"][-1] == counted["loglik"][-1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"chain": [[0.5, 0.4], [0, 1]]}, "chain: each row should be probabilities"),
        ({"means": [1, 2, 3]}, "means: should have 2 numbers"),
        ({"sds": [1, 0]}, "sds: should all be greater than 0"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ConfigError, match=message):
        Filter("hidden_markov", **BUSINESS_CYCLE | change)
