import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from driftline import ConfigError, Filter, fit
from driftline.filters.discrete import belief
from driftline.learning import chain_sums
from driftline.models.rates.yield_regimes import YieldRegimes, em, pair_chain
from support.results import raised

CHAIN = np.array([[0.95, 0.05], [0.6, 0.4], [0.3, 0.7], [0.1, 0.9]])
# Two maturities of Table 9.1 in Xi and Mamon (2013).
MEANS, SDS = np.array([[0.26, 0.20], [3.33, 3.45]]), np.array([[0.10, 0.05], [0.42, 0.71]])
KNOWN = {
    "differenced": False,
    "chain": CHAIN,
    "means": dict(zip(("m6", "m60"), MEANS, strict=True)),
    "sds": dict(zip(("m6", "m60"), SDS, strict=True)),
}


def simulated(steps, seed=0, **parameters):
    return YieldRegimes(**parameters).simulate(steps, np.random.default_rng(seed)).readings


def every_path(y, chain=CHAIN):
    """All paths, with two regimes before the first reading, and their joint densities with y (T, 2)."""
    paths = np.array(list(itertools.product((0, 1), repeat=len(y) + 2)))
    start = np.linalg.matrix_power(pair_chain(chain), 999)[0][2 * paths[:, 1] + paths[:, 0]]
    moves = chain[2 * paths[:, 1:-1] + paths[:, :-2], paths[:, 2:]].prod(axis=1)
    densities = stats.norm.pdf(y, MEANS.T[paths[:, 2:]], SDS.T[paths[:, 2:]])
    return paths, start * moves * np.nanprod(densities, axis=(1, 2))


def curves(seed):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((6, 2)) < 0.2, np.nan, rng.normal(MEANS[:, 0], SDS[:, 0], (6, 2)))


@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_the_filter_equals_the_sum_over_all_paths(seed):
    y = curves(seed)
    paths, joint = every_path(y)
    result = Filter("yield_regimes", **KNOWN).run({"m6": y[:, 0], "m60": y[:, 1]})
    assert np.nansum(result["loglik"]) == pytest.approx(np.log(joint.sum()))
    assert result["p_regime_2"][-1] == pytest.approx(np.average(paths[:, -1], weights=joint))


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_forward_sums_equal_those_in_hindsight_and_credit_the_newer_regime(seed):
    y, chain, sums = curves(seed), pair_chain(CHAIN), np.zeros((4, 20))
    pairs = np.linalg.matrix_power(chain, 999)[0]
    for curve in y:
        chain_sums.carry(sums, chain, 1.0, sums.copy())
        em.count_jumps(sums, pairs, chain, 2)
        before, pairs = pairs @ chain, pairs @ chain
        belief.update(pairs, np.nansum(stats.norm.logpdf(curve, MEANS.T, SDS.T), axis=1).repeat(2))
        chain_sums.condition(sums, before, pairs)
        em.count_curve(sums, pairs, curve, 2)
    paths, joint = every_path(y)
    triples = 4 * paths[:, 1:-1] + 2 * paths[:, :-2] + paths[:, 2:]
    expected = [(triples == each).sum(axis=1) for each in range(8)]
    for column, regime, power in itertools.product(y.T, (0, 1), (0, 1, 2)):
        expected.append((paths[:, 2:] == regime) @ np.where(np.isnan(column), 0, column**power))
    np.testing.assert_allclose(sums.sum(axis=0), np.average(expected, axis=1, weights=joint), atol=1e-10)


def test_a_chain_that_ignores_the_older_regime_is_an_ordinary_one():
    first_order, y = np.array([[0.9, 0.1], [0.2, 0.8]]), simulated(30, **KNOWN)["m60"]
    result = Filter("yield_regimes", **KNOWN | {"chain": first_order.repeat(2, axis=0)}).run({"m60": y})
    p = np.array([2, 1]) / 3
    for value, ours in zip(y, result["p_regime_1"], strict=True):
        p = p @ first_order * stats.norm.pdf(value, MEANS[1], SDS[1])
        assert ours == pytest.approx(p[0] / p.sum())


@pytest.mark.parametrize("differenced", [False, True])
def test_forecasts_equal_the_sum_over_all_paths(differenced):
    y = np.array([3.0, 4.4, 3.6])
    read = {"m60": np.cumsum([1, *y]) if differenced else y}
    result = Filter("yield_regimes", **KNOWN | {"differenced": differenced}, horizon=3).run(read)
    paths, joint = every_path(np.column_stack([[np.nan] * 6, [*y, *[np.nan] * 3]]))
    ahead = paths[:, -3:] if differenced else paths[:, -1:]
    means = MEANS[1, ahead].sum(axis=1) + differenced * read["m60"][-1]
    mean = np.average(means, weights=joint)
    variance = np.average((means - mean) ** 2 + (SDS[1, ahead] ** 2).sum(axis=1), weights=joint)
    assert [result["forecast_m60"][-1], result["forecast_m60_sd"][-1] ** 2] == pytest.approx([mean, variance])


def test_learning_finds_the_means_and_the_second_order():
    truth = {"differenced": False, "chain": CHAIN, "means": {"m3": [0, 3]}, "sds": {"m3": [1, 1]}}
    y = {"m3": simulated(20_000, **truth)["m3"]}
    learned, known = (
        Filter("yield_regimes", **each).run(y) for each in ({"memory": 1e6, "differenced": False}, truth)
    )
    assert np.percentile(learned["level"][-2000:], [1, 99]) == pytest.approx([0, 3], abs=0.1)
    assert np.mean((known["loglik"] - learned["loglik"])[-5000:]) < 0.003


def test_a_shift_is_a_new_regime_and_a_bad_quote_an_outlier_that_is_forgotten():
    rng = np.random.default_rng(0)
    y = rng.normal(np.repeat([2, 2.5, 2, 2.5], 80), 0.1, (3, 320))
    y[0, 200] = 150
    result = Filter("yield_regimes", differenced=False).run(dict(zip(("m3", "m24", "m120"), y, strict=True)))
    raised = {(each["type"], each["time"]) for each in result.alerts if each["state"] == "raised"}
    assert {("regime_change", 160), ("regime_change", 240), ("outlier", 200)} <= raised
    assert result["forecast_m3"][239] == pytest.approx(2, abs=0.08)


def stormy_curves():
    """Three yields that move together, three times as much for 40 steps."""
    rng, sizes = np.random.default_rng(0), np.repeat([0.03, 0.09, 0.03], [300, 40, 60])
    return 4 + (sizes * (rng.normal(size=400) + 0.5 * rng.normal(size=(3, 400)))).cumsum(axis=1)


def filtered(yields):
    return Filter("yield_regimes").run(dict(zip(("m9", "m48", "m120"), yields, strict=True)))


def test_by_default_a_storm_is_announced_and_widens_the_random_walk():
    yields = stormy_curves()
    result = filtered(yields)
    (start,) = raised(result, "high_volatility")
    assert 300 <= start < 315
    assert result["volatility"][300:340].mean() > 1.5 * result["volatility"][200:300].mean()
    np.testing.assert_allclose(result["forecast_m48"][10:], yields[1, 10:])
    assert result["forecast_m48_sd"][320:340].mean() > 1.5 * result["forecast_m48_sd"][200:300].mean()


def test_the_ratio_compares_a_quick_mean_square_with_a_slow_one():
    changes = np.resize([0.02, -0.02], 210) * np.repeat([1, 2], [200, 10])
    ratio = Filter("yield_regimes").run({"m9": 4 + np.cumsum([0, *changes])})["volatility_ratio"]
    quick, slow = 4 - 3 * 0.9**10, (196 + 4 * 10) / 206  # the first four changes are left out
    assert ratio[[200, 210]] == pytest.approx([1, np.sqrt(quick / slow)])


def test_a_bad_quote_at_the_start_does_not_hide_a_storm():
    yields = stormy_curves()
    yields[0, 2] = 99
    assert 300 <= raised(filtered(yields), "high_volatility")[0] < 315


def test_fractions_and_a_stuck_feed_change_nothing():
    yields = stormy_curves()
    expected = filtered(yields)["forecast_m48_sd"]
    np.testing.assert_allclose(100 * filtered(yields / 100)["forecast_m48_sd"], expected, rtol=1e-6)
    stuck = filtered(np.insert(yields, [200] * 1000, yields[:, 199:200], axis=1))
    assert stuck["forecast_m48_sd"][1205:1230].mean() == pytest.approx(expected[205:230].mean(), rel=0.1)


def test_fit_recovers_the_regimes_of_the_columns_that_are_there():
    truth = {"differenced": False, "chain": CHAIN, "means": {"m3": [1, 2]}, "sds": {"m3": [0.2, 0.3]}}
    found = fit("yield_regimes", {"m3": simulated(1000, **truth)["m3"]}, params={"differenced": False})
    assert found.converged
    names = ["means.m3.0", "means.m3.1", "sds.m3.0", "sds.m3.1", "chain.0.0", "chain.3.1"]
    assert [found.estimates[name] for name in names] == pytest.approx([1, 2, 0.2, 0.3, 0.95, 0.9], rel=0.1)


@pytest.mark.parametrize(
    "bad",
    [{"means": {"m5": [1, 2]}}, {"sds": {"m3": [1, 0]}}, {"chain": np.eye(2)}, {"chain": np.ones((4, 2))}],
)
def test_senseless_settings_are_named(bad):
    with pytest.raises(ConfigError, match=f"{next(iter(bad))}: "):
        Filter("yield_regimes", **bad)
