import numpy as np
import pytest
from scipy import stats

from driftline import ConfigError, Filter, fit, smooth
from driftline.models import create_model
from support.dense import assert_moments, days, forward_backward
from support.results import assert_recovered, raised

NAME = "fong_vasicek"
KNOWN = {
    "long_run_volatility": 0.1,
    "persistence": 0.9,
    "reversion": 0.05,
    "long_run_rate": 3,
    "tick_size": 0,
}


def simulated(steps, **parameters):
    simulation = create_model(NAME, parameters).simulate(steps, np.random.default_rng(0))
    return simulation.readings["rate"], simulation.truth["volatility"]


def exact_move(sds, dispersion, span):
    """From each volatility to each other: the variance is a scaled noncentral χ²."""
    unit = 0.01 * dispersion**2 * (1 - 0.9**span) / 2
    return sds * stats.ncx2.pdf(sds**2 / unit, 2 / dispersion**2, 0.9**span * sds[:, None] ** 2 / unit)


def folded_move(sds, dispersion, span):
    """The folded normal whose square has the same mean and variance."""
    unit = 0.01 * dispersion**2 * (1 - 0.9**span) / 2
    mean, variance = stats.ncx2.stats(2 / dispersion**2, 0.9**span * sds[:, None] ** 2 / unit, scale=unit)
    square = np.sqrt(mean**2 - variance / 2)
    return stats.foldnorm.pdf(sds, np.sqrt(square / (mean - square)), scale=np.sqrt(mean - square))


def against_a_dense_grid(move, dispersion, steps):
    """Our filter's and smoother's outputs; and the volatilities, log densities and masses of the grid."""
    known, gaps = KNOWN | {"dispersion": dispersion, "step": "1d"}, np.resize([1, 1, 1, 3, 0.5], steps)
    rates, sds = simulated(steps + 1, **known)[0], np.linspace(0, 0.7, 401)[1::2]
    known["tick_size"] = 0.03  # with none, the density has a pole at 0 that no grid resolves
    moves = {span: move(sds, dispersion, span) for span in set(gaps)}
    means, widths = 3 + np.exp(-0.05 * gaps) * (rates[:-1] - 3), np.sqrt((1 - np.exp(-0.1 * gaps)) / 0.1)
    grid = forward_backward(
        sds * stats.gamma.pdf(sds**2, dispersion**-2, scale=0.01 * dispersion**2),
        stats.norm.pdf(rates[1:, None], means[:, None], np.hypot(widths[:, None] * sds, 0.03 / 6**0.5)),
        [moves[span] for span in gaps[1:]],
    )
    table = {"rate": rates, "time": days(np.cumsum([0, *gaps]))}
    ours, back = Filter(NAME, **known).run(table), smooth(NAME, table, **known)
    np.testing.assert_allclose(ours["forecast"][1:-1][gaps[1:] == 1], means[1:][gaps[1:] == 1])
    names = ("volatility", "volatility_sd")
    filtered = {name: ours[name][1:] for name in (*names, "loglik", "forecast_sd")}
    return filtered, {name: back[name][1:] for name in names}, sds, *grid


@pytest.mark.parametrize("dispersion", [1.414, 1.2, 1.0, 0.5])
def test_filter_forecast_and_smoother_match_a_dense_grid(dispersion):
    ours, back, sds, loglik, filtered, smoothed = against_a_dense_grid(folded_move, dispersion, 60)
    assert np.abs(ours["loglik"] - loglik).mean() < 0.002
    assert_moments(ours, "volatility", filtered, sds, 0.02)
    assert_moments(back, "volatility", smoothed, sds, 0.02)
    move = exact_move(sds, dispersion, 1)
    variance = (1 - np.exp(-0.1)) / 0.1 * filtered @ (move @ sds**2 / move.sum(axis=1)) + 0.03**2 / 6
    np.testing.assert_allclose(ours["forecast_sd"], np.sqrt(variance), rtol=0.01)


@pytest.mark.parametrize("dispersion", [1.2, 1.0, 0.5])
def test_the_folded_normal_is_near_the_exact_law(dispersion):
    """At √2 it is that law. The gap is widest near 1. These means are over some 100 spells of volatility."""
    ours, back, sds, loglik, filtered, smoothed = against_a_dense_grid(exact_move, dispersion, 1000)
    assert np.abs(ours["loglik"] - loglik).mean() < 0.02
    for result, masses in ((ours, filtered), (back, smoothed)):
        assert np.abs(result["volatility"] / (masses @ sds) - 1).mean() < 0.025


def test_the_extended_filter_follows_its_equations():
    rates = simulated(50, long_run_volatility=1, dispersion=0.5)[0]
    ours = Filter(NAME, filter="ekf", long_run_volatility=1, dispersion=0.5, tick_size=0).run(rates)
    v, p, expected = 1, 0.25, []
    for change in np.diff(rates):
        gain = p / v / (p / v**2 + np.pi**2 / 2)
        v, p = v + gain * (np.log(change**2) - np.log(v) + 1.27036), p * (1 - gain / v)
        expected.append(v)
        v, p = 0.97 * v + 0.03, 0.97**2 * p + 0.5 * 0.03 * (0.97 * v + 0.015)
    np.testing.assert_allclose(ours["volatility"][1:] ** 2, expected, rtol=1e-4)


def test_coarse_quotes_are_read_better_by_the_grid_and_with_their_tick():
    rates, truth = simulated(3000, tick_size=0.1)
    assert np.mean(np.diff(rates) == 0) > 0.6

    def error(**parameters):
        return np.mean((Filter(NAME, **parameters).run(rates)["volatility"] - truth)[200:] ** 2)

    assert error() == pytest.approx(error(tick_size=0.1))
    assert error() < 0.9 * min(error(filter="ekf"), error(tick_size=0))


def test_defaults_suit_any_unit_and_sign():
    rates = simulated(300, tick_size=0.01)[0]
    percent, fraction = (Filter(NAME).run(each)["volatility"] for each in (rates, (rates - 6) / 100))
    np.testing.assert_allclose(100 * fraction, percent, rtol=1e-6)


@pytest.mark.parametrize("method", ["grid", "ekf"])
def test_a_long_peg_is_forgotten(method):
    rates, truth = simulated(1000, tick_size=0.001)
    pegged = np.insert(rates, 300, np.full(5000, rates[299]))
    ours = Filter(NAME, filter=method).run(pegged)["volatility"]
    assert np.median(ours[-500:] / truth[-500:]) == pytest.approx(1, abs=0.25)


def test_a_storm_and_a_jump_raise_their_alerts():
    changes = np.random.default_rng(1).normal(0, np.repeat([0.02, 0.12], [300, 40]))
    changes[200] = 0.25
    result = Filter(NAME).run(changes.cumsum())
    assert raised(result, "outlier")[0] == 200
    assert 300 <= raised(result, "high_volatility")[-1] < 325


def test_fit_recovers_simulated_parameters():
    truth = {"long_run_volatility": 0.2, "dispersion": 0.9, "reversion": 0.5}
    held = {"persistence": 0.8, "long_run_rate": 3}
    assert_recovered(
        fit(NAME, simulated(250, **truth, **held)[0], params=held, free=["reversion", "long_run_volatility"]),
        truth,
    )


def test_fit_leaves_the_long_run_volatility_to_be_learned():
    free = create_model(NAME, {}).fitting({"rate": simulated(50)[0]}).free
    assert [each.name for each in free if each.when != "asked"] == ["persistence", "dispersion"]


def test_reversion_needs_a_level():
    with pytest.raises(ConfigError, match="long_run_rate: should be set"):
        create_model(NAME, {"reversion": 0.1})
