"""Against worked values, finite differences, dense normal densities and enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.linalg import expm
from scipy.sparse.linalg import spsolve
from scipy.special import logsumexp

from driftline import ConfigError, Filter, fit
from driftline.models.decisions.mean_reversion import MeanReversion, speeds

# Sohn and Zhang's Example 11.2
EXAMPLE = {"speed": 0.8, "levels": np.exp([3, 1]), "volatilities": [0.7, 0.3], "discount": 0.5, "cost": 0.01}


def prices(steps, seed=0, **parameters):
    return MeanReversion(**parameters).simulate(steps, np.random.default_rng(seed)).readings["price"]


def last_thresholds(readings, **parameters):
    result = Filter("mean_reversion", **parameters).run(readings)
    return np.log([result["buy_below"][-1], result["sell_above"][-1]])


def by_finite_differences(speed, volatility, discount, cost):
    """Policy iteration on the values of being flat and of holding, about a log level of 0."""
    x = np.linspace(-6, 6, 601) * volatility / np.sqrt(2 * speed)
    h, n = x[1] - x[0], len(x)
    up, down = (volatility**2 / (2 * h * h) - side * speed * x / (2 * h) for side in (1, -1))
    up[-1] = down[0] = 0
    wait = sparse.block_diag([sparse.diags([-down[1:], discount + up + down, -up[:-1]], [-1, 0, 1])] * 2)
    trade = sparse.diags([-1.0, 1.0, -1.0], [-n, 0, n], shape=(2 * n, 2 * n))
    cash = np.concatenate([-(1 + cost) * np.exp(x), (1 - cost) * np.exp(x)])
    trades = np.concatenate([x < x[n // 6], x > x[2 * n // 3]])
    while True:
        values = spsolve(
            (sparse.diags(1.0 * trades) @ trade + sparse.diags(1.0 - trades) @ wait), trades * cash
        )
        better = trade @ values - cash < wait @ values
        if (better == trades).all():
            return [x[trades[:n]].max(), x[trades[n:]].min()], h
        trades = better


def test_fast_switching_gives_the_averaged_thresholds():
    found = last_thresholds([5.0, 6.0], durations=[0.004, 0.006], **EXAMPLE)
    assert found == pytest.approx([1.11092, 1.45540], abs=2e-4)
    assert found == pytest.approx([1.115, 1.455], abs=0.005)  # as printed


@pytest.mark.parametrize(("log_price", "expected"), [(3.0, [2.42, 2.85]), (1.0, [0.25, 0.50])])
def test_slow_switching_gives_each_regime_its_own(log_price, expected):
    found = last_thresholds(np.exp([log_price] * 9), durations=[1e3, 1e3], **EXAMPLE)
    assert found == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("speed", "volatility", "discount", "cost"),
    [(0.8, 0.5, 0.5, 0.01), (0.05, 0.01, 1e-6, 0.001), (0.2, 0.01, 1e-3, 0.015)],
)
def test_thresholds_match_finite_differences(speed, volatility, discount, cost):
    expected, h = by_finite_differences(speed, volatility, discount, cost)
    found = last_thresholds(
        [7.0], speed=speed, levels=7, volatilities=volatility, discount=discount, cost=cost
    )
    assert found - np.log(7) == pytest.approx(expected, abs=h)


def test_no_thresholds_where_costs_swamp_the_swings():
    assert np.isnan(last_thresholds([1.0], speed=0.5, levels=1, volatilities=0.001, cost=0.01)).all()


def test_trades_profit_and_alerts():
    live = Filter("mean_reversion", speed=0.1, levels=100, volatilities=0.02, cost=0.01)
    result = live.run([100.0, 90, 85, 100, 110, 100, 92, 95])
    assert result["trade"].tolist() == [0, 1, 0, 0, -1, 0, 1, 0]
    assert result["profit"][-1] == pytest.approx(110 * 0.99 / (90 * 1.01) * 95 / (92 * 1.01) - 1)
    raised = [(alert["type"], alert["time"]) for alert in result.alerts if alert["state"] == "raised"]
    assert raised == [("buy", 1), ("sell", 4), ("buy", 6)]


def test_regimes_match_enumeration():
    parameters = EXAMPLE | {"durations": [2, 3]}
    x = np.log(prices(7, **parameters))
    result, half = (
        Filter("mean_reversion", **parameters).run(np.exp(x)),
        expm([[-1 / 4, 1 / 4], [1 / 6, -1 / 6]]),
    )
    paths, kept = np.array(list(itertools.product([0, 1], repeat=6))), np.exp(-0.8)
    means = kept * x[:-1] + (1 - kept) * np.array([3, 1])[paths]
    densities = stats.norm.pdf(x[1:], means, np.array([0.7, 0.3])[paths] * np.sqrt((1 - kept**2) / 1.6))
    moves = (half @ half)[paths[:, :-1], paths[:, 1:]]
    joint = np.array([0.4, 0.6])[paths[:, 0]] * moves.prod(axis=1) * densities.prod(axis=1)
    assert np.nansum(result["loglik"]) == pytest.approx(np.log(joint.sum()))
    assert result["p_regime_2"][-1] == pytest.approx(joint @ half[paths[:, -1], 1] / joint.sum())


def test_the_evidence_for_reversion_matches_dense_densities_at_uneven_times():
    hours = np.sort(np.random.default_rng(0).choice(90, 45, replace=False))
    x = np.log(prices(90, speed=0.4, levels=3, volatilities=0.01))[hours]
    table = {"price": np.exp(x), "time": hours.astype("M8[h]")}
    result = Filter("mean_reversion", step="1h", memory=1e9).run(table)
    t, y = hours[7:] - hours[6], x[7:] - x[6]  # six moves only seed the scale
    assert np.abs(np.diff(x)).max() < MeanReversion().outlier_limit * np.median(np.abs(np.diff(x)))

    def evidence(a):
        """With the level and σ integrated out."""
        cov, pulled = np.minimum.outer(t, t), 1 - np.exp(-a * t)
        if a:
            noise = np.exp(-a * np.abs(t[:, None] - t)) - np.exp(-a * (t[:, None] + t))
            cov = (noise + np.outer(pulled, pulled)) / (2 * a)
        return -0.5 * (np.linalg.slogdet(cov)[1] + len(y) * np.log(y @ np.linalg.solve(cov, y)))

    walk, *reverting = map(evidence, speeds.GRID)
    p = result["p_reverting"][-1]
    assert np.log(p / (1 - p)) == pytest.approx(logsumexp(reverting, b=1 / len(reverting)) - walk, abs=1e-4)


@settings(max_examples=10)
@given(scale=st.floats(1e-30, 1e30), split=st.integers(20, 250))
def test_learning_ignores_the_unit_a_split_and_a_bad_tick(scale, split):
    # The true move at a split or a bad tick is lost with it, so those are made small.
    clean = prices(600)
    for row in (2, 3, split, 300, 301):
        clean[row] = clean[row - 1] * 1.0001
    dirty = scale * np.where(np.arange(600) < split, 10 * clean, clean)
    dirty[[2, 300]] *= [1000, 0.001]
    found = last_thresholds(dirty) - np.log(scale)
    assert found == pytest.approx(last_thresholds(clean), abs=0.02)
    assert found == pytest.approx(last_thresholds(clean, speed=0.1, levels=100, volatilities=0.01), abs=0.025)


def test_a_random_walk_is_left_alone_and_reversion_pays():
    rng = np.random.default_rng(0)
    walks = [Filter("mean_reversion").run(np.exp(rng.normal(0, 0.01, 1000).cumsum())) for _ in range(20)]
    assert np.mean([np.isfinite(each["buy_below"]) for each in walks]) < 0.05
    assert all(not each["position"][np.isnan(each["buy_below"])].any() for each in walks)
    assert Filter("mean_reversion").run(prices(1000))["profit"][-1] > 0.5


@pytest.mark.parametrize(
    ("truth", "start"),
    [
        ({"speed": 0.2, "levels": [5e4], "volatilities": [0.002]}, {}),
        (
            {"speed": 0.3, "levels": [12, 10], "volatilities": [0.03, 0.01], "durations": [30, 50]},
            {"speed": 0.1, "levels": [11.5, 10.5], "volatilities": [0.02, 0.02], "durations": [80, 80]},
        ),
    ],
)
def test_fit_recovers_simulated_parameters(truth, start):
    found = fit("mean_reversion", prices(4000, **truth), params=start)
    assert found.converged
    for (name, estimate), value in zip(found.estimates.items(), np.hstack(list(truth.values())), strict=True):
        assert abs(estimate - value) < 3 * found.standard_errors[name] < 1.5 * value, name


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"speed": 0.1}, "set all three"),
        (EXAMPLE, "durations: should be set"),
        ({"speed": 0.1, "levels": -1, "volatilities": 0.1}, "levels: should all be"),
        ({"speed": 0.1, "levels": 1, "volatilities": [0.1, 0.2]}, "volatilities: should have 1"),
    ],
)
def test_senseless_settings_are_named(parameters, message):
    with pytest.raises(ConfigError, match=message):
        Filter("mean_reversion", **parameters)
