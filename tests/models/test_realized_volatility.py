import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftline import Filter, fit
from driftline.errors import ConfigError
from driftline.models.volatility.realized_volatility import RealizedVolatility
from support.examples import outputs_of, rows_of, simulated_table
from support.results import raised
from support.ticks import seconds

NAME = "realized_volatility"


def simulated(steps, seed=0, **parameters):
    return RealizedVolatility(**parameters).simulate(steps, np.random.default_rng(seed)).readings


def noisy_walk(count, sd, noise, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.normal(0, sd, count).cumsum(), noise)


def direct(y, lag):
    """The plain, two-scale and multi-scale sums over one window's log prices."""
    n, m = len(y) - 1, int((len(y) - 1) ** 0.5)
    q = {k: ((y[k:] - y[:-k]) ** 2).sum() / k for k in range(1, max(2 * m, lag) + 1)}
    b, xi = (n - lag + 1) / (n * lag), 2 * m * (m + 1) / ((n + 1) * (m - 1))
    multi = sum(12 * (j + m) * (j - m / 2 - 0.5) / (m * (m * m - 1)) * q[j + m] for j in range(1, m + 1))
    return q[1], (q[lag] - b * q[1]) / (1 - b), multi + xi * (q[m + 1] - q[2 * m])


def measured(result):
    sums = np.column_stack([result[f"{name}_variance"] for name in ("plain", "two_scale", "multi_scale")])
    return sums[np.isfinite(result["returns"])]


@settings(max_examples=10)
@given(window=st.integers(10, 700), lag=st.integers(2, 5))
def test_windows_of_trades_match_direct_sums(window, lag):
    y = noisy_walk(3 * window + 1, 1e-3, 1e-3)
    ours = Filter(NAME, window=window, slow_scale=lag).run({"price": np.exp(y)})
    expected = [direct(y[i * window : (i + 1) * window + 1], lag) for i in range(3)]
    np.testing.assert_allclose(measured(ours), expected, rtol=1e-7)


def test_windows_of_time_keep_equal_times_and_leave_out_the_night():
    y, clock = noisy_walk(400, 1e-3, 1e-3), np.sort(np.random.default_rng(0).integers(0, 240, 400))
    morning = clock >= 120
    table = {"price": np.exp(y + 0.1 * morning), "time": seconds(clock + 86400 * morning)}
    a, b, c = np.searchsorted(clock, [60, 120, 180])
    expected = [direct(part, 3) for part in (y[:a], y[a - 1 : b], y[b:c])]
    np.testing.assert_allclose(
        measured(Filter(NAME, step="1m", slow_scale=3).run(table)), expected, rtol=1e-7
    )


def test_windows_of_time_need_times():
    assert len(Filter(NAME, step="1m").run({"price": [1.0, 2, 3]}).rejected) == 2


def test_noise_inflates_only_the_plain_sum():
    n = 23400
    prices = {"price": np.exp(noisy_walk(12 * n + 1, (1e-4 / n) ** 0.5, 5e-4))}
    ours = Filter(NAME, window=n).run(prices)  # K = 98
    plain, two, multi = measured(ours).T / 1e-4
    assert plain.mean() == pytest.approx(118, rel=0.01)
    assert two.mean() == pytest.approx(1, abs=0.06) and 0.03 < two.std() < 0.11
    assert multi.mean() == pytest.approx(1, abs=0.15) and 0.08 < multi.std() < 0.28
    assert np.nanmean(ours["noise_sd"]) == pytest.approx(5e-4, rel=0.01)


@pytest.mark.parametrize("spans", [[1], [1, 5, 22]])
def test_forecasts_are_those_of_least_squares(spans):
    variances = simulated(1500, spans=spans, weights=[0.6, 0.0, 0.2][: len(spans)])["realized_variance"]
    y = np.log(variances / variances[0])
    x = np.array([[1, *(y[max(t - lag, 0) : t].mean() for lag in spans)] for t in range(1, len(y) + 1)])
    ours = Filter(NAME, spans=spans, vol_of_vol=0.5).run({"realized_variance": variances})
    # The two lognormal means give away the forecast of the log.
    centre = np.log(ours["forecast_volatility"][-1] ** 4 / ours["forecast_variance"][-1] / variances[0])
    assert centre == pytest.approx(x[-1] @ np.linalg.lstsq(x[:-1], y[1:], rcond=None)[0], abs=0.005)
    prior = np.array([0] + [0.9 / len(spans)] * len(spans))
    ridge = np.linalg.solve(x[:-1].T @ x[:-1] + np.eye(len(prior)), x[:-1].T @ y[1:] + prior)
    assert centre == pytest.approx(x[-1] @ ridge, abs=1e-8)


def test_the_autoregression_is_that_of_least_squares():
    variances = simulated(500, spans=[1], weights=[0.7])["realized_variance"]
    y = np.log(variances)
    line = np.polyfit(y[:-1], y[1:], 1)
    expected = np.exp(np.polyval(line, y[-1]) + np.var(y[1:] - np.polyval(line, y[:-1])) / 2)
    ours = Filter(NAME).run({"realized_variance": variances})
    assert ours["ar_forecast_variance"][-1] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("estimator", ["two_scale", "multi_scale"])
def test_short_windows_are_not_measured_too_low(estimator):
    ours = Filter(NAME, window=30, estimator=estimator).run({"price": np.exp(noisy_walk(600_000, 1e-3, 0))})
    printed = ours[f"{estimator}_variance"]
    factor = np.mean((ours["realized_variance"] / printed)[printed > 0])
    assert factor * np.nanmean(printed) == pytest.approx(30e-6, rel=0.025)  # 20,000 windows: ±0.6%


def test_a_long_slow_scale_gets_a_longer_record():
    assert RealizedVolatility(slow_scale=818).kernel().state["sums"]["squares"].shape == (818,)


def test_a_window_never_uses_a_later_trade():
    table = simulated_table(RealizedVolatility(window=10), 1, 150)
    whole, part = (outputs_of(Filter(NAME, window=10).run(rows_of(table, slice(n)))) for n in (150, 95))
    np.testing.assert_array_equal(whole[:95], part)


def test_the_ratio_is_to_the_geometric_mean_of_earlier_windows_that_were_not_repeats():
    variances = np.exp(np.random.default_rng(0).uniform(-1, 1, 50))
    ours = Filter(NAME).run({"realized_variance": np.repeat(variances, [1] * 48 + [100, 1])})
    expected = np.sqrt(variances[-1] / np.exp(np.log(variances[:-1]).mean()))
    assert ours["volatility_ratio"][-1] == pytest.approx(expected)


@pytest.mark.parametrize("windows", [{"window": 20}, {"step": "20m"}])
@pytest.mark.parametrize("odd", [np.nan, 1e100, 1e9, 1e-300, 0.0])
def test_odd_prices_and_a_restart_are_survived(windows, odd):
    table = simulated_table(RealizedVolatility(window=20), 1, 3000)
    table["price"][[0, 2, 50, 70, 71, 72, 73]] = odd
    whole, first, second = (Filter(NAME, **windows) for _ in range(3))
    early = first.run(rows_of(table, slice(111)))
    second.restore(first.snapshot())
    ours = whole.run(table)
    np.testing.assert_array_equal(
        outputs_of(early, second.run(rows_of(table, slice(111, None)))), outputs_of(ours)
    )
    ratios = []
    for seed in range(16):
        table = simulated_table(RealizedVolatility(window=20), 1, 3000, seed)
        plain = Filter(NAME, **windows).run(table)["forecast_volatility"][-1000:].mean()
        table["price"][[0, 2, 50, 70, 71, 72, 73]] = odd
        ratios.append(Filter(NAME, **windows).run(table)["forecast_volatility"][-1000:].mean() / plain)
    # Garbage in three of the first four windows still adds a fifth, 100 windows on: 1.2 ± 0.025.
    assert 0.9 < np.mean(ratios) < 1.3


def test_trades_and_their_variances_give_the_same_forecasts():
    ours = Filter(NAME, window=50).run(simulated(3000, window=50))
    fed = Filter(NAME).run({"realized_variance": ours["realized_variance"]})
    assert np.isfinite(ours["loglik"]).sum() == 58
    np.testing.assert_array_equal(fed["forecast_variance"], ours["forecast_variance"])


@pytest.mark.parametrize("spoiled", [slice(1), slice(100, 101), slice(100, 400)])
def test_wild_and_stuck_readings_are_forgotten(spoiled):
    gaps = []
    for seed in range(9):
        readings = simulated(700, seed)
        plain = Filter(NAME).run(readings)["forecast_volatility"]
        readings["realized_variance"][spoiled] = 1e9
        gaps.append(np.abs(Filter(NAME).run(readings)["forecast_volatility"] / plain - 1)[600:].mean())
    assert np.median(gaps) < 0.04  # starting again with 400 fewer windows costs 0.02 ± 0.007 in one run


def test_a_storm_raises_the_alerts():
    readings = simulated(300)
    readings["realized_variance"][250:] *= 40
    result = Filter(NAME).run(readings)
    assert raised(result, "high_volatility")[0] == raised(result, "outlier")[0] == 250


@pytest.mark.parametrize(
    "bad", [{"spans": [5, 1]}, {"spans": 65}, {"weights": [1]}, {"window": 20, "step": "1m"}]
)
def test_senseless_settings_are_named(bad):
    with pytest.raises(ConfigError, match=next(iter(bad))):
        Filter(NAME, **bad)


def test_fit_recovers_simulated_parameters():
    truth = {"long_run_volatility": 0.03, "vol_of_vol": 0.7}
    found = fit(NAME, simulated(2000, weights=[0.5, 0.1, 0.2], **truth))
    assert found.converged
    # Sampling errors: 0.7/(1 − 0.8)/√2000/2 of the volatility, 1/√4000 of vol_of_vol, up to 0.05 in a weight.
    assert found.params["long_run_volatility"] == pytest.approx(0.03, rel=4 * 0.039)
    assert found.params["vol_of_vol"] == pytest.approx(0.7, rel=4 * 0.016)
    np.testing.assert_array_less(
        np.abs(np.subtract(found.params["weights"], [0.5, 0.1, 0.2])), [0.1, 0.17, 0.2]
    )
