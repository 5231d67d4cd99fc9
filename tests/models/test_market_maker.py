import numpy as np
import pytest
from scipy import stats

from driftline import Filter, fit
from driftline.models.ticks.market_maker import MarketMaker
from support.results import assert_recovered, raised
from support.ticks import seconds

NAME = "market_maker"
# With the defaults, (α, η, σ, γ) = (40, 50, 1, 0.5) over a horizon of 1.
LEE = {"volatility": 1000**-0.5, "uninformed_rate": 0.05}


def simulated(steps, seed=0, **parameters):
    return MarketMaker(**parameters).simulate(steps, np.random.default_rng(seed)).readings


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def grid_filter(public, sides, waits, sigma):
    """Rows of loglik, value, bid, ask and final_sd, from a grid of U. The horizon is the unit of time."""
    alpha, eta, rho, left = 40, 50, 0.8, 1.0
    u = np.linspace(-6, 6, 301)
    masses, found = stats.norm.pdf(u, 0, 1.25**0.5) * (u[1] - u[0]), []

    def rates(log_public):
        insiders = np.exp(log_public + sigma * rho * u + (1 - rho) * sigma**2 * left / 2)
        gap = np.log(insiders / (masses @ insiders / masses.sum())) / sigma
        return insiders, {side: eta + alpha * np.fmax(side * gap, 0) for side in (1, -1)}

    for now, change, side, wait in zip(
        public[1:], np.diff(np.log(public)) / sigma, sides[1:], waits[1:], strict=True
    ):
        masses = masses * stats.norm.pdf(
            change, rho * u * wait / left, (wait * (1 - rho * wait / left)) ** 0.5
        )
        k = 1.25 * (left - wait) / (1.25 * (left - wait) + 0.25 * wait)
        move = np.exp(-((u - k * (u[:, None] - change)) ** 2) / (2 * k * 0.25 * wait))
        masses, left = masses @ (move / move.sum(axis=1)[:, None]), left - wait
        for _ in range(4):
            masses = masses * np.exp(-sum(rates(0)[1].values()) * wait / 4)
        masses = masses * (rates(0)[1][side] / 1000 if side else 1)
        total = masses.sum()
        masses /= total
        insiders, rate = rates(np.log(now))
        quotes = [
            masses @ (insiders * each) / (masses @ each) for each in (np.ones(len(u)), rate[-1], rate[1])
        ]
        found.append(
            [
                np.log(total / sigma),
                *quotes,
                sigma * (rho**2 * (masses @ u**2 - (masses @ u) ** 2) + 0.2 * left) ** 0.5,
            ]
        )
    return np.array(found)


def test_the_opening_quotes():
    first = Filter(NAME, **LEE).update(public_value=1)
    assert first["ask"] / first["value"] == pytest.approx(1.27741, abs=1e-5)
    assert first["bid"] / first["value"] == pytest.approx(0.78284, abs=1e-5)
    # ln I − ln value is N(−0.4, 0.8), and insiders trade at 40 times its size beside 2 × 50 others.
    insiders = 40 * stats.norm(-0.4, 0.8**0.5).expect(abs)
    assert first["p_informed"] == pytest.approx(insiders / (100 + insiders))


def test_the_residual_is_the_integral_of_the_density_of_the_public_value():
    readings, live = simulated(990, **LEE), Filter(NAME, **LEE)
    live.run(readings)
    snapshot, moves, estimates = live.snapshot(), np.linspace(-0.2, 0.2, 201), []
    for move in moves:
        live.restore(snapshot)
        estimates.append(live.update(public_value=readings["public_value"][-1] * np.exp(move)))
    density, z = np.exp([each["loglik"] for each in estimates]), [each["residual"] for each in estimates]
    np.testing.assert_allclose(
        stats.norm.cdf(z), (density.cumsum() - density / 2) / density.sum(), atol=0.002
    )


def test_without_insiders_there_is_no_spread_and_every_horizon_starts_afresh():
    readings = simulated(2500, **LEE)
    ours = Filter(NAME, **LEE, informed_rate=0).run(readings)
    left = 1 - np.arange(2500) % 1000 / 1000
    np.testing.assert_allclose(ours["value"], readings["public_value"] * np.exp(left / 2))
    assert not ours["spread"].any()


def gaps_from_the_grid(sigma, seed):
    """Root mean squares: of loglik, of the value and quotes over final_sd, and of that, relatively."""
    volatility = sigma / 1000**0.5
    readings = simulated(800, seed, volatility=volatility)
    readings["side"][0] = 0  # the grid starts from the prior
    rows = np.arange(800)
    kept = rows[((readings["side"] != 0) | (rows % 25 == 0))]
    kept = kept[np.diff(kept, prepend=-9) > 3]  # the grid cannot resolve a shorter move
    table = {name: column[kept] for name, column in readings.items()}
    ours = Filter(NAME, volatility=volatility, uninformed_rate=0.05, step="1s").run(
        table | {"time": seconds(kept)}
    )
    exact = grid_filter(table["public_value"], table["side"], np.diff(kept, prepend=0) / 1000, sigma)
    quotes = [
        rms(np.log(ours[name][1:] / exact[:, column]) / exact[:, 4])
        for column, name in enumerate(["value", "bid", "ask"], 1)
    ]
    return rms(ours["loglik"][1:] - exact[:, 0]), max(quotes), rms(ours["final_sd"][1:] / exact[:, 4] - 1)


@pytest.mark.parametrize("sigma", [1, 0.02])
def test_it_is_close_to_a_dense_grid(sigma):
    # Keeping only two moments costs 0.012, 0.10 and 0.020, and the mean of twelve runs is good to 13%.
    # Ignoring the orders would cost about 1 in the second.
    gaps = np.mean([gaps_from_the_grid(sigma, seed) for seed in range(12)], axis=0)
    np.testing.assert_array_less(gaps, [0.018, 0.15, 0.03])


def gap_from_the_exact_belief(seed):
    """Lee's Table 13.1: (α, η, σ, γ) = (20, 20, 1, 2) over a horizon of 20, in steps of 1/400."""
    steps, sigma, rho, eta, alpha = 8000, 0.05, 0.2, 0.05, 0.05
    given = {"reveal_every": steps, "volatility": sigma, "insider_noise": 2, "uninformed_rate": eta}
    given["informed_rate"] = alpha * sigma * steps**0.5
    readings = simulated(3000, seed, **given)
    ours, news = Filter(NAME, **given).run(readings), np.diff(np.log(readings["public_value"]))
    premiums = np.log(ours["value"] / readings["public_value"])
    u, gaps = np.linspace(-50, 50, 601), []
    masses = stats.norm.pdf(u, 0, 10)
    for t, (change, side) in enumerate(zip(news, readings["side"][1:], strict=True)):
        left = steps - t
        masses = masses * np.exp(-((change - rho * u / left) ** 2) / (2 * sigma**2 * (1 - rho / left)))
        wrong = rho * u + (1 - rho) * sigma**2 * left / 2 - premiums[t]
        masses *= np.exp(-alpha * np.abs(wrong)) * (eta + alpha * np.fmax(side * wrong, 0))
        k = (left - 1) / (left - rho)
        u = k * (u - change)  # the nodes move, and the signal's noise spreads the masses
        spill = k * (2 * sigma / (u[1] - u[0])) ** 2 / 2
        masses = np.convolve(masses / masses.sum(), [spill, 1 - 2 * spill, spill], "same")
        exact = np.log(masses @ np.exp(rho * u)) + (1 - rho) * sigma**2 * (left - 1) / 2
        gaps.append((premiums[t + 1] - exact) / (rho * (masses @ u**2 - (masses @ u) ** 2) ** 0.5))
    return rms(gaps)


def test_it_is_close_to_the_exact_belief_about_insiders_who_trade_against_its_quotes():
    # In deviations of the belief. One run in ten is over the bound, and the median of seven seldom.
    assert np.median([gap_from_the_exact_belief(seed) for seed in range(7)]) < 0.1


@pytest.mark.parametrize("rate", [0.02, 0.3])
def test_the_order_rate_is_learned(rate):
    ours = Filter(NAME).run(simulated(6000, uninformed_rate=rate))
    assert ours["uninformed_rate"][-1] == pytest.approx(rate, rel=0.15)


def test_a_lull_after_an_opening_burst_does_not_close_the_spread():
    table = {
        "public_value": [50.0] * 5,
        "side": [1, -1, 1, -1, 0],
        "time": seconds([0, 1e-3, 2e-3, 3e-3, 60]),
    }
    spreads = Filter(NAME, step="1s", volatility=1e-4).run(table)["spread"]
    assert spreads[-1] > 0.3 * spreads[0]


def test_an_order_moves_the_value_to_its_quote():
    live = Filter(NAME, volatility=0.001, uninformed_rate=0.05, step="1s")
    quotes = live.update(public_value=50, time=0)
    for side, quote in [("buy", "ask"), ("buy", "ask"), ("SELL", "bid")]:
        after = live.update(side=side, time=0)
        assert after["value"] == pytest.approx(quotes[quote], rel=1e-5)
        quotes = after


def test_a_size_is_not_a_side():
    (refused,) = Filter(NAME).run({"public_value": [1, 2, 3], "side": [1, 100, -1]}).rejected
    assert refused.row == 1


@pytest.mark.parametrize("wild", [1, 300])
def test_volatility_is_learned_despite_a_wild_value(wild):
    readings = simulated(900, volatility=2e-6)
    readings["public_value"][wild] = 1e9
    assert Filter(NAME).run(readings)["volatility"][-1] == pytest.approx(2e-6, rel=0.15)


@pytest.mark.parametrize(("side", "kind"), [(1, "informed_buying"), (-1, "informed_selling")])
def test_one_sided_orders_raise_an_alert(side, kind):
    readings = simulated(300, informed_rate=0)
    sides = readings["side"]
    orders = np.flatnonzero(abs(sides) == 1)
    sides[orders] = np.resize([1, -1], len(orders))  # no chance run may raise it first
    sides[200::2] = side
    (start,) = raised(Filter(NAME).run(readings), kind)
    assert 200 < start < 260


def test_a_volatile_asset_has_a_wide_spread():
    assert raised(Filter(NAME).run(simulated(100, volatility=0.005)), "wide_spread")


def test_fit_recovers_simulated_parameters():
    truth = {"volatility": 0.002, "uninformed_rate": 0.08, "informed_rate": 0.3}
    assert_recovered(
        fit(NAME, simulated(3000, reveal_every=100, **truth), params={"reveal_every": 100}), truth
    )
