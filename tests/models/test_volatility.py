import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

from driftline import Filter
from driftline.learning import storvik, sufficient
from driftline.models import create_model
from driftline.models.volatility.volatility import learners
from support.sampling import FALSE_ALARM, as_keys, assert_mean, assert_unbiased, repeated

TRUTH = {"long_run_volatility": 0.02, "persistence": 0.95, "vol_of_vol": 0.3, "rho": -0.6, "drift": 0.001}
FIXED = TRUTH | {"learning": "none", "particles": 1024}


def simulated_returns(steps, seed=0, **changes):
    model = create_model("volatility", TRUTH | changes)
    return np.diff(np.log(model.simulate(steps + 1, np.random.default_rng(seed)).readings["price"]))


def shock_law(skew):
    """The density and distribution of a two-piece normal, standardised by quadrature."""
    x = np.linspace(-16, 16, 64_001)
    density = stats.norm.pdf(x / (1 + skew * np.sign(x)))
    mean = np.average(x, weights=density)
    sd = np.sqrt(np.average((x - mean) ** 2, weights=density))
    mass = integrate.cumulative_trapezoid(density, x, initial=0)
    return (lambda z: sd * np.interp(mean + sd * z, x, density)), (
        lambda z: np.interp(mean + sd * z, x, mass)
    )


def grid_filter(returns, rho, skew):
    """The exact filter on 400 values of h: loglik, volatility, its sd, and the next sd and 1% quantile."""
    mu, phi, sigma, drift = 2 * np.log(0.02), 0.95, 0.3, 0.001
    h = np.linspace(mu - 6, mu + 6, 400)
    sd, predicted, rows = np.exp(h / 2), stats.norm.pdf(h, mu, sigma / np.sqrt(1 - phi**2)), []
    predicted /= predicted.sum()
    pdf, cdf = shock_law(skew)
    for r in returns:
        joint = predicted if np.isnan(r) else predicted * pdf((r - drift) / sd) / sd
        posterior = joint / joint.sum()
        shock, spread = (0, sigma) if np.isnan(r) else ((r - drift) / sd, sigma * np.sqrt(1 - rho**2))
        predicted = stats.norm.pdf(h[:, None], mu + phi * (h - mu) + sigma * rho * shock, spread) @ posterior
        predicted /= predicted.sum()
        quantile = optimize.brentq(lambda x, p=predicted: p @ cdf((x - drift) / sd) - 0.01, -1, 0)
        mean = posterior @ sd
        spreads = np.sqrt([posterior @ (sd - mean) ** 2, predicted @ sd**2])
        rows.append((np.log(joint.sum()), mean, *spreads, quantile))
    return np.array(rows).T


@pytest.mark.parametrize("kind", ["bootstrap", "auxiliary"])
@pytest.mark.parametrize(("leverage", "skew"), [(True, 0), (False, 0), (False, -0.25)])
def test_likelihood_and_moments_match_a_dense_grid(kind, leverage, skew):
    returns = simulated_returns(150)
    returns[[40, 41, 90]] = np.nan
    loglik, volatility, spread, ahead, quantile = grid_filter(returns, TRUTH["rho"] * leverage, skew)
    model = create_model("volatility", FIXED | {"filter": kind, "leverage": leverage, "skew": skew})
    ours = repeated(model, 200, log_return=returns)
    assert_unbiased(ours["loglik"], loglik.sum())
    for name, expected in (("volatility", volatility), ("volatility_sd", spread)):
        # A ratio estimator is biased by about 1/ESS.
        assert_mean(ours[name], expected, 2 * expected / ours["ess"].mean(axis=0), name)
    # The forecasts take the next log variance as normal.
    assert_mean(ours["forecast_volatility"], ahead, 0.02 * ahead)
    assert_mean(ours["forecast_q01"], quantile, -0.03 * quantile)


def test_particle_learning_with_nothing_to_learn_matches_the_grid(monkeypatch):
    certain = storvik.prior_sums(np.array([0, -0.05, -0.18]), np.full(3, 1e-6), 0.24, 1e9)
    monkeypatch.setattr(learners, "storvik_prior", lambda *_: certain)
    monkeypatch.setattr(learners, "STORVIK_PRIOR_DOF", 1e9)
    returns, runs = simulated_returns(60), 100
    loglik, volatility, *_ = grid_filter(returns, TRUTH["rho"], -0.25)
    table = {"key": np.repeat(np.arange(runs), 60), "log_return": np.tile(returns, runs)}
    result = Filter("volatility", **TRUTH, skew=-0.25, learning="particle_learning", particles=512).run(table)
    # It takes the log of a squared normal as a mixture of normals.
    assert_mean(result["loglik"].reshape(runs, 60), loglik, 0.02)
    assert_mean(result["volatility"].reshape(runs, 60), volatility, 0.01 * volatility)


def test_elapsed_time_equals_missing_steps():
    returns, runs = simulated_returns(40), 100
    returns[30:39] = np.nan
    keys = np.arange(runs)
    counted = Filter("volatility", **FIXED).run(
        {"key": keys.repeat(40), "log_return": np.tile(returns, runs)}
    )
    kept = [*range(30), 38]
    table = {"key": keys.repeat(31), "log_return": np.tile(returns[kept], runs), "time": np.tile(kept, runs)}
    timed = Filter("volatility", **FIXED, step="1s").run(table)
    for name in ("volatility", "volatility_sd"):
        assert_mean(timed[name][30::31] / counted[name][38::40], 1, 0.01, name)


@pytest.mark.parametrize(
    "learner", [{}, *({"learning": name, "particles": 512, "drift": 0.001} for name in sufficient.LEARNERS)]
)
def test_parameters_are_learned_with_their_spread(learner):
    """Only Liu-West learns the drift, so the others are given it."""
    returns = np.array([simulated_returns(3000, seed) for seed in range(12)])
    ours, known = (as_keys(create_model("volatility", each), log_return=returns) for each in (learner, FIXED))
    # One series leaves errors of 0.002, 0.015, 0.043 and 0.07, so these are over 4 standard errors of a mean.
    tolerances = {"long_run_volatility": 0.003, "persistence": 0.02, "vol_of_vol": 0.055, "rho": 0.11}
    for name, tolerance in tolerances.items():
        assert ours[name][:, -1].mean() == pytest.approx(TRUTH[name], abs=tolerance), name
        # Without shrinkage, Liu-West's jitter would widen the spreads at every step.
        assert ours[f"{name}_sd"][:, -1].mean() < 1.4 * tolerance, name
    errors = [(ours[name][:, -1] - TRUTH[name]) / ours[f"{name}_sd"][:, -1] for name in tolerances]
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.6  # 1 ± 0.12, over 48 errors
    assert np.nanmean(known["loglik"] - ours["loglik"]) < 0.015


def test_residuals_are_standard_normal_under_the_truth():
    result = Filter("volatility", **FIXED, skew=-0.3).run(
        {"log_return": simulated_returns(12_000, skew=-0.3)}
    )
    assert stats.kstest(result["residual"][1:], "norm").pvalue > FALSE_ALARM


def test_a_skew_is_learned():
    returns = [simulated_returns(6000, seed, skew=-0.25) for seed in range(8)]
    skews = as_keys(create_model("volatility", {}), log_return=returns)["skew"][:, 3000:]
    assert skews.mean() == pytest.approx(-0.25, abs=0.06)  # 0.03 in one series, so 0.011 in the mean


def test_the_default_keeps_learning_after_a_long_stream():
    later = TRUTH | {
        "long_run_volatility": 0.002,
        "persistence": 0.9,
        "vol_of_vol": 0.15,
        "rho": 0.0,
        "drift": 0.0,
    }
    before = [simulated_returns(40_000, seed) for seed in range(4)]
    after = [simulated_returns(10_000, seed, **later) for seed in range(4, 8)]
    learned = as_keys(create_model("volatility", {}), log_return=np.hstack([before, after]))
    known = as_keys(create_model("volatility", FIXED | later), log_return=after)
    # One stream loses 0.003 ± 0.003, and misses the volatility by 6%; four halve those errors.
    assert (known["loglik"][:, -5000:] - learned["loglik"][:, -5000:]).mean() < 0.01
    assert learned["long_run_volatility"][:, -1].mean() == pytest.approx(0.002, rel=0.2)


@pytest.mark.parametrize("name", ["volatility", "switching_volatility", "jump_volatility"])
def test_the_ratio_surprise_and_ess_follow_their_definitions(name):
    model = create_model(name, {"long_run_volatility": 0.02})
    result = Filter(model).run({"log_return": simulated_returns(400)})
    usual = np.exp(np.log(result["volatility"]).cumsum() / np.arange(1, 401))
    np.testing.assert_allclose(result["volatility_ratio"], result["volatility"] / usual, rtol=1e-6)
    np.testing.assert_array_equal(result["surprise"], np.abs(result["residual"]))
    assert 1 <= result["ess"].min() < model.particles / 2 < result["ess"].max() <= 1.001 * model.particles


def test_without_leverage_rho_stays_zero():
    result = Filter("volatility", leverage=False).run({"log_return": simulated_returns(300)})
    assert not result["rho"][10:].any()


@pytest.mark.parametrize("scale", [1e-4, 100])
def test_defaults_work_at_any_scale(scale):
    returns = simulated_returns(1000)
    plain, scaled = (Filter("volatility").run({"log_return": returns * each}) for each in (1, scale))
    assert np.nanmean(scaled["loglik"]) + np.log(scale) == pytest.approx(
        np.nanmean(plain["loglik"]), abs=0.01
    )


def test_prices_give_the_same_as_their_log_returns():
    prices = 50 * np.exp(np.cumsum(simulated_returns(50)))
    returns = np.diff(np.log(prices), prepend=np.nan)
    by_price, by_return = (
        Filter("volatility", **FIXED).run(each) for each in (prices, {"log_return": returns})
    )
    np.testing.assert_allclose(by_price["loglik"], by_return["loglik"], atol=1e-3)


@pytest.mark.parametrize("trouble", ["zeros", "stuck", "wild", "new scale"])
def test_trouble_does_no_lasting_harm(trouble):
    clean = simulated_returns(3000)
    damaged = clean.copy()
    if trouble == "zeros":
        damaged[500:1500] = 0
    elif trouble == "stuck":
        damaged[500:1500] = 0.003
    elif trouble == "wild":
        damaged[1499] = 2e4
    else:
        damaged[:1500] *= 1e-4
    before, after = (
        Filter("volatility").run({"log_return": each})["loglik"][1700:].mean() for each in (clean, damaged)
    )
    assert after > before - 0.02


def test_the_sp500_scores_at_least_gjr_garch_t_in_hindsight(data):
    result = Filter("volatility").run(pd.read_csv(data / "markets/sp500_daily.csv"), map={"price": "close"})
    assert result["loglik"][501:].mean() >= 3.296
    assert 0.007 < np.mean(result["log_return"][501:] < result["forecast_q01"][500:-1]) < 0.016


def test_single_stocks_score_above_gjr_garch_t_in_hindsight(data):
    """The peer's scores are from scripts/accuracy/volatility.py."""
    peer = {"AAPL": 2.3799, "BAC": 2.6353, "CVX": 2.8474, "GE": 2.7638, "HD": 2.7254}
    peer |= {"JNJ": 3.0848, "KO": 3.0528, "MSFT": 2.6762, "PFE": 2.8120, "WMT": 2.8980}
    returns = np.diff(np.log(pd.read_csv(data / "markets/stocks_daily.csv")[list(peer)].T))
    ours = as_keys(create_model("volatility", {}), log_return=returns)
    assert np.sum(ours["loglik"][:, 500:].mean(axis=1) > list(peer.values())) >= 8
    assert 0.008 < np.mean(returns[:, 500:] < ours["forecast_q01"][:, 499:-1]) < 0.013


def test_calibration_learns_tails_that_the_model_lacks():
    returns = 0.01 * np.random.default_rng(0).standard_t(3, (4, 4000))
    best = stats.t.logpdf(returns, 3, scale=0.01)
    calibrated, own = (
        (best - as_keys(create_model("volatility", each), log_return=returns)["loglik"])[:, 2000:].mean()
        for each in ({}, {"calibrate": False})
    )
    # Its prior's ν of 6.5 would lose 0.02 with the same variance. The error of this mean is 0.001.
    assert calibrated < min(0.015, own)


def test_fitted_parameters_are_scored_by_the_models_own_law():
    unset, off, on = (
        Filter("volatility", **FIXED, **each).run({"log_return": simulated_returns(50)})
        for each in ({}, {"calibrate": False}, {"calibrate": True})
    )
    np.testing.assert_array_equal(unset["loglik"], off["loglik"])
    np.testing.assert_array_equal(on["volatility"], off["volatility"])
    assert (on["loglik"] != off["loglik"])[1:].all()
