"""Thin markets, breaks, annual figures and the tail of the next return, for every model of volatility."""

import msgpack
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from driftline import Filter
from driftline.models import create_model
from golden.make import HERE, next_estimate
from support.cases import CASES

MODELS = ["volatility", "jump_volatility", "switching_volatility", "logistic_volatility"]


def storms(result):
    return sum(each["type"] == "high_volatility" and each["state"] == "raised" for each in result.alerts)


def noise(steps, seed=0):
    return np.random.default_rng(seed).normal(0, 0.01, steps)


@pytest.mark.parametrize("name", MODELS)
def test_a_thinly_traded_price_has_a_steady_volatility(name):
    result = Filter(name).run(pd.read_csv(CASES / "illiquid.csv"))
    assert storms(result) <= 5
    assert np.mean(result["log_return"][1:] < result["forecast_q01"][:-1]) < 0.02
    assert np.nanmax(result["forecast_volatility"]) < 0.04
    assert np.nanmedian(result["volatility"]) == pytest.approx(0.0094, rel=0.15)  # 540 moves leave 4%
    moved = result["log_return"][100:] != 0
    np.testing.assert_array_equal(np.isfinite(result["loglik"][100:]), moved)


@pytest.mark.parametrize("name", MODELS)
def test_a_night_between_bars_raises_no_alert(name):
    result = Filter(name).run(pd.read_csv(CASES / "overnight_gaps.csv"))
    assert not result.alerts
    # The root mean square of 40 opens is 1 ± 0.11, and was 4 when a night counted as one bar.
    assert 0.55 < np.sqrt(np.mean(result["residual"][780::78] ** 2)) < 1.45


@pytest.mark.parametrize("case", ["illiquid", "overnight_gaps"])
def test_a_basket_meets_both_too(case):
    table = pd.read_csv(CASES / f"{case}.csv")
    others = {f"price_{k}": np.exp(np.cumsum(noise(len(table), k))) for k in (2, 3)}
    result = Filter("factor_volatility").run(table.rename(columns={"price": "price_1"}).assign(**others))
    usual = {"illiquid": 0.0094, "overnight_gaps": 0.001}[case]
    assert np.nanmedian(result["price_1_volatility"]) == pytest.approx(usual, rel=0.15)
    assert sum(each["state"] == "raised" for each in result.alerts) <= 2


def test_weekends_and_a_few_unchanged_prices_change_nothing():
    returns = noise(500)
    returns[5::10] = 0
    plain = Filter("volatility").run({"log_return": returns})
    dated = Filter("volatility").run({"log_return": returns, "time": pd.bdate_range("2020", periods=500)})
    np.testing.assert_array_equal(dated["loglik"], plain["loglik"])
    assert np.isfinite(plain["loglik"][10:]).all()
    assert np.isnan(plain["annualised_volatility"]).all()


def test_the_move_after_a_halt_is_no_outlier():
    prices = np.exp(np.cumsum(noise(400)))
    prices[300:399], prices[399] = prices[299], prices[299] * 1.1  # one deviation of 100 steps
    assert Filter("volatility").run(prices)["surprise"][-1] < 3


@pytest.mark.parametrize("name", [*MODELS, "factor_volatility", "realized_volatility"])
@pytest.mark.parametrize(("spacing", "a_year"), [("B", 365.25 * 5 / 7), ("D", 365.25), ("h", 365.25 * 24)])
def test_a_year_holds_as_many_steps_as_the_times_show(name, spacing, a_year):
    readings = create_model(name, {}).simulate(200, np.random.default_rng(0)).readings
    if name == "realized_volatility":
        readings = {"realized_variance": 1e-4 * np.exp(noise(200))}
    result = Filter(name).run(readings | {"time": pd.date_range("2020-01-01", periods=200, freq=spacing)})
    assert np.isnan(result["annualised_volatility"][:5]).all()
    assert result["annualised_volatility"][-1] == pytest.approx(result["volatility"][-1] * np.sqrt(a_year))


def test_a_year_of_bars_includes_its_nights():
    result = Filter("volatility").run(pd.read_csv(CASES / "overnight_gaps.csv"))
    realised = np.sqrt(np.nanmean(result["log_return"] ** 2) * 78 * 365.25 * 5 / 7)
    # Nights hold a third of the variance, and 49 of them leave an error of 5%.
    assert np.median(result["annualised_volatility"][2000:]) == pytest.approx(realised, rel=0.12)


@pytest.mark.parametrize(
    ("name", "settings", "error"),
    [
        ("volatility", {}, 0.005),
        ("logistic_volatility", {}, 0.005),
        # These score by their particles, and forecast as if the next log variance were normal.
        ("volatility", {"calibrate": False}, 0.05),
        ("jump_volatility", {"learning": "none"}, 0.05),  # its forecast omits doubt about the jumps' law
        ("switching_volatility", {}, 0.05),
        ("switching_volatility", {"tails": "student"}, 0.05),
    ],
)
def test_score_residual_quantile_and_shortfall_are_of_one_law(name, settings, error):
    """Offer one state each of many next returns, and integrate their scores."""
    live = Filter(name, **settings)
    last = live.run({"log_return": noise(300)})
    state, values, rows = live.snapshot(), 0.01 * np.sinh(np.linspace(-4, 4, 240)), []
    for value in values:
        live.restore(state)
        rows.append(live.update(log_return=value))
    fine = np.linspace(values[0], values[-1], 20_001)
    density = np.exp(np.interp(fine, values, [row["loglik"] for row in rows]))
    below = integrate.cumulative_trapezoid(density, fine, initial=0)
    tail = fine < np.interp(0.01, below, fine)
    assert below[-1] == pytest.approx(1, abs=0.002)
    assert last["forecast_q01"][-1] == pytest.approx(fine[tail][-1], rel=error)
    shortfall = np.average(fine[tail], weights=density[tail])
    assert last["expected_shortfall"][-1] == pytest.approx(shortfall, rel=error)
    chances = stats.norm.cdf([row["residual"] for row in rows])
    np.testing.assert_allclose(chances, np.interp(values, fine, below), atol=error / 2)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("place", [0, 2])
def test_a_wild_price_among_the_first_does_not_set_the_scale(name, place):
    prices = np.exp(np.cumsum(np.resize([0.01, -0.012, 0.008], 12)))
    prices[place] *= 3
    assert Filter(name).run(prices)["volatility"][6:].max() < 0.03


@pytest.mark.parametrize("name", MODELS)
def test_a_key_from_the_first_release_gains_the_new_forecasts(name):
    golden = msgpack.unpackb((HERE / f"snapshot-v1-{name}-0.msgpack").read_bytes())
    estimate = next_estimate(golden)
    assert estimate["forecast_q01"] == pytest.approx(golden["estimate"]["forecast_q01"], rel=0.2)
    assert 1 < estimate["expected_shortfall"] / estimate["forecast_q01"] < 2
