import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from driftline import Filter, fit
from driftline.errors import ConfigError
from driftline.models.ticks.tick_price import TickPrice
from support.results import assert_recovered, raised
from support.ticks import CENTS, EIGHTHS, chance_of, grid_filter, seconds, trades

NAME = "tick_price"
JUMPS = {"jump_rate": 1e-3, "jump_mean": 4.4e-3, "jump_sd": 1.2e-3}


def simulated(steps, **parameters):
    simulation = TickPrice(**parameters).simulate(steps, np.random.default_rng(0))
    return simulation.readings["price"], simulation.truth["value"]


def second_trades(parameters, first, prices, wait):
    """The estimate at each of these prices, after a first trade."""
    count = len(prices)
    table = {"price": np.r_[np.full(count, first), prices] * parameters["tick_size"]}
    table |= {"key": np.tile(np.arange(count).astype(str), 2), "time": seconds(np.repeat([0, wait], count))}
    return {name: column[count:] for name, column in Filter(NAME, **parameters).run(table).estimates.items()}


@settings(max_examples=10)
@given(
    base=st.sampled_from([CENTS, EIGHTHS]),
    first=st.integers(2800, 2809),
    noise=st.floats(0.05, 3),
    wait=st.sampled_from([0, 1, 100]),
)
def test_one_trade_matches_a_sum_over_ticks(base, first, noise, wait):
    parameters, prices = base | {"noise": noise}, np.arange(first - 60, first + 61)
    ours = second_trades(parameters, first, prices, wait)
    assert np.exp(ours["loglik"]).sum() * base["tick_size"] == pytest.approx(1, abs=2e-3)
    nodes = first - 60.5 + (np.arange(121 * 50) + 0.5) / 50
    sd = (1 / 12 + noise * (1 + 2 * noise) + wait * (1.2e-4 * first) ** 2) ** 0.5
    for i in range(57, 64):
        masses = stats.norm.pdf(nodes, first, sd) / 50 * chance_of(int(prices[i]), np.rint(nodes), parameters)
        assert ours["loglik"][i] == pytest.approx(np.log(masses.sum() / base["tick_size"]), abs=2e-3)
        assert ours["value"][i] / base["tick_size"] == pytest.approx(masses @ nodes / masses.sum(), abs=0.01)


@pytest.mark.parametrize("parameters", [CENTS, EIGHTHS, EIGHTHS | JUMPS, CENTS | {"noise": 3}])
@pytest.mark.parametrize("first", [2800, 2803])
def test_the_residual_falls_within_its_prices_share_of_the_forecast(parameters, first):
    ours = second_trades(parameters, first, np.arange(first - 80, first + 81), 100)
    chances, rank = np.exp(ours["loglik"]) * parameters["tick_size"], stats.norm.cdf(ours["residual"])
    slack = 2e-3  # the smoothing of far steps, by which the chances miss adding up to 1
    assert (chances.cumsum() - chances - slack < rank).all() and (rank < chances.cumsum() + slack).all()
    assert ours["residual"][0] < -5 and ours["residual"][-1] > 5


@pytest.mark.parametrize("parameters", [CENTS, EIGHTHS])
def test_residuals_are_standard_normal_however_coarse_the_tick(parameters):
    residuals = Filter(NAME, **parameters).run(trades(parameters, 20_000)[0])["residual"][1:]
    assert stats.kstest(residuals, "norm").statistic < 0.016  # 2.2/√n, which chance passes once in 8,000


@pytest.mark.parametrize(("parameters", "printed"), [(CENTS, (-3632.6, 0.0765)), (EIGHTHS, (-2228.5, 2.97))])
def test_zhu_and_huangs_day_is_a_typical_one_of_ours(parameters, printed):
    """Their Table 15.6 has the log-likelihood and squared error of one simulated day."""
    scores = []
    for seed in range(20):
        table, _, truth = trades(parameters, 2000, seed)
        ours = Filter(NAME, **parameters).run(table)
        scores.append(
            [np.nansum(ours["loglik"] + np.log(ours["tick_size"])), ((ours["value"] - truth) ** 2).sum()]
        )
    assert (abs(np.mean(scores, axis=0) - printed) < 4 * np.std(scores, axis=0, ddof=1)).all()


@pytest.mark.parametrize(
    ("parameters", "fineness", "runs"), [(CENTS, 8, 16), (EIGHTHS, 30, 1), (EIGHTHS | JUMPS, 30, 1)]
)
def test_it_is_close_to_a_sub_tick_grid(parameters, fineness, runs):
    gaps, misses = [], []
    for seed in range(runs):
        table, waits, truth = trades(parameters, 400, seed)
        loglik, means = grid_filter(table["price"], waits, parameters, fineness)
        ours = Filter(NAME, **parameters).run(table)
        gaps.append(np.mean((ours["loglik"] - loglik)[20:]) + np.log(parameters["tick_size"]))
        misses.append(np.std((ours["value"] - means)[20:]) / np.std((means - truth)[20:]))
    assert np.mean(misses) < 0.2
    assert abs(np.mean(gaps)) < 0.005  # a run errs by 0.004 in cents, and by 0.001 in eighths


def test_a_price_between_ticks_pulls_the_value_between_them():
    low, middle, high = second_trades(CENTS, 2801, np.array([2802, 2802.5, 2803]), 30)["value"]
    assert low < middle < high


@pytest.mark.parametrize("truth", [{"volatility": 3e-4, "noise": 0.5}, {"volatility": 0.02, "noise": 40}])
def test_volatility_noise_and_clustering_are_learned(truth):
    prices, _ = simulated(3000, **truth, clustering=[0.1, 0.2])
    ours = Filter(NAME).run({"price": prices})
    for name, value in (truth | {"clustering": 0.3}).items():
        assert np.median(ours[name][1000:]) == pytest.approx(value, rel=0.15), name


@pytest.mark.parametrize("parameters", [{}, {"jump_rate": 0}, CENTS])
@pytest.mark.parametrize("gap", [1.01, 1.5])
def test_an_overnight_gap_is_crossed_within_two_trades(parameters, gap):
    prices, truth = simulated(400, jump_rate=0)
    prices[300:] = np.round(prices[300:] + truth[300] * (gap - 1), 2)
    clock = 15 * np.arange(400) + 63000 * (np.arange(400) >= 300)
    ours = Filter(NAME, **parameters).run({"price": prices, "time": seconds(clock)})
    assert np.abs(ours["value"] - prices)[301:].max() < 0.05


@pytest.mark.parametrize("spoiled", [slice(1), slice(3, 4), slice(200, 201), slice(200, 500)])
def test_wild_and_stuck_prices_are_forgotten(spoiled):
    prices, truth = simulated(1100)
    plain = Filter(NAME).run({"price": prices})["value"]
    prices[spoiled] = 5000
    ours = Filter(NAME).run({"price": prices})["value"]
    assert np.std((ours - truth)[800:]) < 1.1 * np.std((plain - truth)[800:])


def test_each_alert_has_its_cause():
    prices, _ = simulated(600, jump_rate=0)
    prices[200:] += 0.3
    prices[300] *= 2
    prices[400:] += 0.003
    result = Filter(NAME, tick_size=0.01).run({"price": prices})
    assert raised(result, "jump") == [200] and raised(result, "outlier") == [300]
    assert 400 < raised(result, "off_tick")[0] < 520


@pytest.mark.parametrize("tick", [1e-8, 1e-4])
def test_a_small_tick_is_learned_and_a_wrong_one_is_reported(tick):
    prices, truth = simulated(500, tick_size=tick)
    ours = Filter(NAME).run({"price": prices})
    assert (ours["tick_size"][100:] == tick).all()
    assert np.std((ours["value"] - truth)[100:]) < np.std((prices - truth)[100:])
    early = Filter(NAME, volatility=4.6e-4, noise=0.25).run({"price": prices[:100] + 50 * tick})
    assert np.isnan(early["loglik"][early["tick_size"] == 0.01]).all()
    assert raised(Filter(NAME, tick_size=0.01).run({"price": prices}), "off_tick")


def test_stray_and_stuck_prices_between_ticks_leave_the_tick_alone():
    prices, _ = simulated(600)
    prices[::5] += 0.0001
    prices[200:500] = 28.00137
    assert (Filter(NAME).run({"price": prices})["tick_size"] == 0.01).all()


def test_jump_probabilities_add_up_to_the_jumps():
    prices, truth = simulated(20_000, volatility=1e-4, jump_rate=0.01)
    jumps = np.abs(np.diff(np.log(truth), prepend=np.log(truth[0]))) > 5e-4
    p = np.nan_to_num(Filter(NAME, jump_rate=0.01).run({"price": prices})["p_jump"])
    # 8% of the 200 jumps are too small to count here. Only the 50 or so that hide in the noise are in doubt.
    assert p.sum() == pytest.approx(jumps.sum() / 0.92, abs=4 * 50**0.5)
    assert (p > 0.999).sum() > 50 and jumps[p > 0.999].mean() > 0.98


@pytest.mark.parametrize("clustering", [[0.1, 0.1, 0.1], [0.6, 0.5], [-0.1, 0.1]])
def test_senseless_clustering_is_named(clustering):
    with pytest.raises(ConfigError, match="clustering needs"):
        Filter(NAME, clustering=clustering)


def test_fit_recovers_simulated_parameters():
    table = trades(CENTS | {"noise": 0.8, "clustering": [0.1, 0.2]}, 400)[0]
    found = fit(NAME, table, params={"step": "1s", "jump_rate": 0})
    assert_recovered(found, {"volatility": 1.2e-4, "noise": 0.8, "clustering.0": 0.1, "clustering.1": 0.2})
