"""Against worked values, a ledger of shares and cash, scipy's laws and counted breaches."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from driftline import ConfigError, Filter, fit
from driftline.models.decisions.cppi import SIMULATED, Cppi
from support.sampling import assert_mean


def prices(steps, seed=0, **parameters):
    return Cppi(**parameters).simulate(steps, np.random.default_rng(seed)).readings["price"]


def raised(result):
    return [(alert["type"], alert["time"]) for alert in result.alerts if alert["state"] == "raised"]


def test_gap_risk_tends_to_that_of_continuous_trading():
    n, jumps = 1e9, {"jump_mean": -0.1, "jump_sd": 0.15, "tails": "normal"}
    live = Filter(
        "cppi", multiplier=3, term=n, interest=0.03 / n, volatility=0.2 / n**0.5, jump_rate=1 / n, **jumps
    )
    assert live.update(100.0)["gap_risk"] == pytest.approx(0.020637, abs=1e-6)


def test_the_cushion_has_the_moments_of_continuous_trading():
    """E C = exp(r + m(μ − r) + λm·EY), and Var C = (E C)²·(exp(m²(σ² + λ·EY²)) − 1).

    A cushion's growth over a step is linear in the price, so a quadrature over one step gives both.
    The formulas go short after a breach, which leaves that first step the same.
    """
    n, (z, weights) = 10_000, np.polynomial.hermite_e.hermegauss(20)
    calm = (0.08 - 0.2**2 / 2) / n + 0.2 / n**0.5 * z
    moves = np.concatenate([calm, -0.1 + 0.15 * z])
    weights = np.concatenate([(1 - 1 / n) * weights, weights / n]) / weights.sum()
    live = Filter("cppi", multiplier=3, term=n, interest=0.03 / n)
    growth = live.run({"log_return": moves, "key": np.arange(40).astype(str)})["cushion"]
    growth = growth / (1 - 0.9 * np.exp(-0.03))
    mean, square = (weights @ growth) ** n, (weights @ growth**2) ** n
    assert [mean, square - mean**2] == pytest.approx([0.92795, 0.70228], abs=2e-4)


@settings(max_examples=20)
@given(seed=st.integers(0, 999), multiplier=st.floats(1.5, 20), max_exposure=st.floats(0.5, 2))
def test_the_portfolio_matches_a_ledger_of_shares_and_cash(seed, multiplier, max_exposure):
    path = prices(100, seed, jump_rate=0.1, tails="normal")
    result = Filter("cppi", multiplier=multiplier, max_exposure=max_exposure, term=30, interest=0.001).run(
        path
    )
    shares, cash, guaranteed = 0.0, np.exp(-0.001), 0.9
    for t, price in enumerate(path):
        value = shares * price + cash * np.exp(0.001)
        guaranteed = guaranteed if t % 30 else 0.9 * value
        floor = guaranteed * np.exp(-0.001 * (30 - t % 30))
        exposure = np.clip(multiplier * (value - floor), 0, max_exposure * value)
        shares, cash = exposure / price, value - exposure
        found = [result[name][t] for name in ("value", "floor", "exposure")]
        assert found == pytest.approx([value, floor, exposure], abs=1e-9)


def test_a_breach_is_announced_and_nothing_is_held_until_maturity():
    result = Filter("cppi", term=4).run([100.0, 100, 70, 140, 150, 165])
    assert result["value"] == pytest.approx([1, 1, 0.85, 0.85, 0.85, 0.8925])
    assert result["exposure"] == pytest.approx([0.5, 0.5, 0, 0, 0.425, 0.6375])
    assert result["breached"].tolist() == [0, 0, 1, 1, 1, 0] and raised(result) == [("breach", 2)]
    np.testing.assert_allclose(result["term_return"], [np.nan] * 4 + [-0.15, np.nan])


@pytest.mark.parametrize(("tails", "z"), [("student", stats.t(4)), ("normal", stats.norm)])
def test_scores_match_scipy_at_uneven_times(tails, z):
    days, moves = np.array([1, 3, 1, 2]), np.array([0.001, -0.04, -0.3, 0.05])
    table = {"log_return": moves, "time": days.cumsum().astype("M8[D]")}
    result = Filter("cppi", tails=tails, step="1d", **SIMULATED).run(table)
    chance, calm = 1 - np.exp(-0.01 * days), stats.norm(0, 0.012 * days**0.5)
    scale = np.hypot(calm.std(), 0.07)
    jump = chance * z.pdf((moves + 0.02) / scale) / scale
    density = jump + (1 - chance) * calm.pdf(moves)
    below = chance * z.cdf((moves + 0.02) / scale) + (1 - chance) * calm.cdf(moves)
    assert result["loglik"] == pytest.approx(np.log(density))
    assert result["p_jump"] == pytest.approx(jump / density)
    assert result["residual"] == pytest.approx(stats.norm.ppf(below), abs=1e-4)


def test_the_largest_multiplier_breaches_as_often_as_the_budget_allows():
    terms = SIMULATED | {"term": 20, "risk_budget": 0.1, "max_exposure": 1000, "guarantee": 0.999}
    multiplier = Filter("cppi", **terms).update(1.0)["max_multiplier"]
    result = Filter("cppi", multiplier=multiplier, **terms).run(prices(40_001, jump_mean=-0.02))
    assert result["gap_risk"][0] == pytest.approx(0.1, rel=1e-3)
    assert result["breached"][20::20].mean() == pytest.approx(0.1, abs=0.02)


def test_the_law_is_learned_despite_bad_ticks_and_a_stuck_feed():
    truth = {"volatility": 0.01, "jump_rate": 0.02, "jump_mean": -0.06, "jump_sd": 0.05}
    found = []
    for seed in range(8):
        path = prices(20_000, seed, **truth)
        clean = Filter("cppi", memory=1000).run(path)
        path[[2, 19_000]] *= [1e3, 1e50]
        path[19_500:19_900] = path[19_500]
        result = Filter("cppi", memory=1000).run(path)
        found.append([[each[name][-1] / truth[name] for name in truth] for each in (clean, result)])
        assert 1e-9 < result["value"][-1] < 1e9 and result["exposure"][-300:].max() > 0
    # One run's errors are up to 7%, and so the mean's 2.6%. The bad ticks add 3% or so.
    np.testing.assert_allclose(np.mean(found, axis=0), 1, atol=0.13)


def test_learned_gap_risk_nears_the_truth_within_thirty_years():
    learned = [Filter("cppi").run(prices(30 * 252 + 1, seed))["gap_risk"][-1] for seed in range(96)]
    truth = Filter("cppi", **SIMULATED).update(1.0)["gap_risk"]
    assert_mean(learned, truth, bias=0.2 * truth)  # over 200 series it is 18% low


def test_gap_risk_is_announced_when_the_market_turns_rough():
    moves = np.random.default_rng(0).normal(0, np.repeat([0.005, 0.05], [760, 100]))
    (kind, time), *_ = raised(Filter("cppi").run({"log_return": moves}))
    assert kind == "gap_risk" and time > 760


def test_fit_recovers_simulated_parameters():
    truth = {"volatility": 0.002, "jump_rate": 0.05, "jump_mean": -0.008, "jump_sd": 0.01}
    found = fit("cppi", prices(1500, **truth))
    assert found.converged
    for name, value in truth.items():
        assert abs(found.estimates[name] - value) < 3 * found.standard_errors[name] < abs(value), name


@pytest.mark.parametrize("parameters", [{"guarantee": 1}, {"interest": 0.05}, {"multiplier": 1}])
def test_senseless_settings_are_named(parameters):
    with pytest.raises(ConfigError, match=f"{next(iter(parameters))}: "):
        Filter("cppi", **parameters)
