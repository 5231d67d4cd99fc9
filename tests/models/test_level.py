import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from driftline import ConfigError, Filter
from support.cases import case
from support.results import raised


def noisy_walk(steps, obs_sd=2.0, level_sd=0.5, seed=0):
    rng = np.random.default_rng(seed)
    level = np.cumsum(rng.normal(0, level_sd, steps))
    return level, rng.normal(level, obs_sd)


def test_known_variances_match_statsmodels_with_missing_readings():
    _, y = noisy_walk(200)
    y[[5, 6, 90]] = np.nan
    oracle = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True, tolerance=0).filter([4.0, 0.25])
    ours = Filter("level", obs_var=4, level_var=0.25, horizon=7).run(y)
    np.testing.assert_allclose(ours["level"], oracle.filtered_state[0], atol=1e-8)
    np.testing.assert_allclose(ours["level_sd"] ** 2, oracle.filtered_state_cov[0, 0], rtol=1e-8)
    np.testing.assert_allclose(np.nan_to_num(ours["loglik"])[1:], oracle.llf_obs[1:], rtol=1e-8)
    seen = np.isfinite(ours["loglik"])
    np.testing.assert_allclose(
        ours["residual"][seen], oracle.standardized_forecasts_error[0, seen], atol=1e-7
    )
    assert ours["forecast_sd"][-1] == pytest.approx(oracle.get_forecast(7).se_mean[-1], rel=1e-8)


def test_the_nile(data):
    result = Filter("level", obs_var=15099, level_var=1469.1).run(pd.read_csv(data / "macro/nile.csv").volume)
    assert (round(result["level"][-1], 2), round(result["level_sd"][-1], 2)) == (798.37, 63.50)


def test_elapsed_time_equals_missing_steps():
    _, y = noisy_walk(60)
    kept = np.sort(np.random.default_rng(1).choice(60, 25, replace=False))
    timed = Filter("level", obs_var=4, level_var=0.25, step="10s").run({"value": y[kept], "time": kept * 10})
    counted = Filter("level", obs_var=4, level_var=0.25).run(
        np.where(np.isin(np.arange(60), kept), y, np.nan)
    )
    np.testing.assert_allclose(timed["level_sd"], counted["level_sd"][kept])


def test_learning_matches_the_batch_marginal_likelihood():
    """Differences are jointly Student-t for each ratio; the oracle uses their dense covariance."""

    def log_evidence(y):
        d, terms = np.diff(y), []
        for q in 10 ** np.r_[-6:-3:0.5, -3:1:0.125, 1:3.5:0.5]:  # the guide's 43 ratios
            cov = (2 + q) * np.eye(len(d)) - np.eye(len(d), k=1) - np.eye(len(d), k=-1)
            terms.append(
                -0.5 * np.linalg.slogdet(cov)[1] - len(d) / 2 * np.log(np.pi * d @ np.linalg.solve(cov, d))
            )
        return special.logsumexp(terms) + special.gammaln(len(d) / 2)

    _, y = noisy_walk(25)
    expected = [log_evidence(y[: t + 1]) - log_evidence(y[:t]) for t in range(2, 25)]
    # The slack is the fading memory, which the oracle lacks.
    np.testing.assert_allclose(Filter("level").run(y)["loglik"][2:], expected, atol=0.03)


@pytest.mark.parametrize("given", [(), ("obs_var",), ("level_var",)])
def test_variances_are_learned(given):
    # The ratio is one of the bank's. Between two, the estimate settles on the nearer, up to 15% off.
    truth = {"obs_var": 4, "level_var": 4 * 10**-1.25}
    walks = (noisy_walk(3000, level_sd=truth["level_var"] ** 0.5, seed=seed)[1] for seed in range(30))
    results = [Filter("level", **{name: truth[name] for name in given}).run(y) for y in walks]
    # One run's errors are about 4% and 12%, so those of the mean are 0.7% and 2.2%.
    for name, bound in (("obs_var", 0.03), ("level_var", 0.1)):
        assert np.mean([each[name][-1] for each in results]) == pytest.approx(truth[name], rel=bound)
    residuals = np.concatenate([each["residual"][100:] for each in results])
    assert stats.kstest(residuals, "norm").statistic < 0.01  # chance alone stays below 2.2/√n = 0.0075


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e12, 0), (0.005, 1e9)])
def test_scale_and_offset_do_not_matter(scale, offset):
    _, y = noisy_walk(300)
    plain, moved = Filter("level").run(y), Filter("level").run(y * scale + offset)
    np.testing.assert_allclose(moved["level_sd"][5:] / scale, plain["level_sd"][5:], rtol=1e-3)


def test_a_wild_reading_alerts_once_and_does_no_harm():
    _, y = noisy_walk(400)
    y[200] = 1e7
    result = Filter("level").run(y)
    assert [(a["time"], a["state"]) for a in result.alerts] == [(200, "raised"), (201, "cleared")]
    assert result["obs_var"][201] == pytest.approx(result["obs_var"][199], rel=0.05)


def test_a_lasting_shift_alerts_and_is_acquired():
    level, y = noisy_walk(400)
    y[200:] += 1000
    result = Filter("level").run(y)
    assert [alert["state"] for alert in result.alerts] == ["raised", "cleared"]
    assert np.abs(result["level"][205:] - level[205:] - 1000).max() < 6


@pytest.mark.parametrize("trouble", ["stuck", "noisier"])
def test_it_recovers_from_a_change_in_the_sensor(trouble):
    found = []
    for seed in range(30):
        _, y = noisy_walk(4300, seed=seed)
        y[300:4000] = y[299] + (y[300:4000] - y[299]) * (0 if trouble == "stuck" else 1e-4)
        found.append(Filter("level").run(y)["obs_var"][-1])
    # 300 readings give a variance to 10%, and thirty runs their median to 2.3%.
    assert np.median(found) == pytest.approx(4, rel=0.1)


def test_no_noise_at_all_is_refused():
    with pytest.raises(ConfigError, match="obs_var = 0 needs"):
        Filter("level", obs_var=0, level_var=0)


def test_a_wind_about_north_has_a_level_about_north():
    level = Filter("level", transform="angle").run(case("wind_direction"))["level"]
    assert np.abs((level[50:] + 180) % 360 - 180).max() < 10  # 50 readings give it to 3 degrees


def test_lognormal_latencies_are_ordinary_on_a_log_scale():
    y = case("latency_lognormal")
    result = Filter("level", transform="log").run(y)
    low, high = result["forecast_lo"][10:-1], result["forecast_hi"][10:-1]
    assert len(raised(result, "outlier")) <= 3 and low.min() > 0
    assert np.mean((low < y[11:]) & (y[11:] < high)) == pytest.approx(0.9, abs=0.022)  # four standard errors
