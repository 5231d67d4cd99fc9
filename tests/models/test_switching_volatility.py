import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, stats

from driftline import Filter
from driftline.errors import ConfigError
from driftline.models import create_model
from driftline.models.volatility.switching_volatility import SwitchingVolatility
from support.sampling import as_keys, assert_mean, assert_unbiased, repeated

NAME = "switching_volatility"
TRUTH = {
    "long_run_volatility": 0.02,
    "regime_ratio": 4.0,
    "persistence": 0.8,
    "vol_of_vol": 0.3,
    "stay_calm": 0.98,
    "stay_turbulent": 0.96,
}
LAWS = {"normal": stats.norm(), "student": stats.t(4), "stable": stats.levy_stable(1.6, 0)}
INDEX = {"normal": None, "student": 4, "stable": 1.6}
LEARNERS = {name: {"learning": name, "particles": 512} for name in ("storvik", "particle_learning", "em")}
LEARNERS["liu_west"] = {}


class Certain(SwitchingVolatility):
    """So sure of its settings that a learner has nothing to learn, and must be an exact filter."""

    def prior(self):
        vague = super().prior()
        leaves, times = 1e9 * np.array([vague.leaves, vague.times])
        return dataclasses.replace(vague, sd=(1e-6,) * 3, dof=1e9, leaves=leaves, times=times)


def simulated_returns(steps, seed=0, **changes):
    simulation = create_model(NAME, TRUTH | changes).simulate(steps, np.random.default_rng(seed))
    return simulation.readings["log_return"]


def streams(count, steps, **changes):
    return np.array([simulated_returns(steps, seed, **changes) for seed in range(count)])


def filtered(returns, **settings):
    return as_keys(create_model(NAME, settings), log_return=returns)


def tabulated(law):
    """The density and the upper tail at |z|; scipy's stable law is too slow to call on a grid."""
    z = np.sinh(np.linspace(0, 6, 100))
    log_pdf, log_sf = np.maximum([law.logpdf(z), law.logsf(z)], -700)
    curves = (interpolate.PchipInterpolator(z, each, extrapolate=False) for each in (log_pdf, log_sf))
    return [lambda x, curve=curve: np.exp(curve(np.minimum(np.abs(x), z[-1]))) for curve in curves]


def grid_filter(returns, law, regimes):
    """The exact filter on (regime, h)."""
    levels, phi, sigma = 2 * np.log([0.02, 0.08]), 0.8, 0.3
    chain = np.array([[0.98, 0.02], [0.04, 0.96]]) if regimes == 2 else np.array([[1, 0], [1, 0]])
    h = np.linspace(levels[0] - 4, levels[1] + 4, 200)
    scale, (pdf, sf), rows = np.exp(h / 2), tabulated(law), []
    moves = [stats.norm.pdf(h[:, None], m + phi * (h - m), sigma) * (h[1] - h[0]) for m in levels]

    def predict(p):
        return np.array([move @ row for move, row in zip(moves, chain.T @ p, strict=True)])

    first = stats.norm.pdf(h, levels[:, None], 0.5) * np.linalg.matrix_power(chain, 999)[0][:, None]
    predicted = predict(first / first.sum())
    for r in returns:
        residual = np.sign(r) * stats.norm.isf(predicted.sum(axis=0) @ sf(r / scale))
        joint = predicted if np.isnan(r) else predicted * pdf(r / scale) / scale
        posterior = joint / joint.sum()
        predicted = predict(posterior)
        quantile = -optimize.brentq(lambda x, p=predicted: p.sum(axis=0) @ sf(x / scale) - 0.01, 0, 9)
        mean = posterior.sum(axis=0) @ scale
        sds = np.sqrt([posterior.sum(axis=0) @ (scale - mean) ** 2, predicted.sum(axis=0) @ scale**2])
        rows.append((np.log(joint.sum()), mean, *sds, posterior[1].sum(), quantile, residual))
    names = ["loglik", "volatility", "volatility_sd", "forecast_volatility", "p_turbulent", "forecast_q01"]
    return pd.DataFrame(rows, columns=[*names, "residual"])


@pytest.mark.parametrize(
    ("tails", "settings"),
    [
        ("normal", {"learning": "none"}),
        ("normal", {"learning": "none", "regimes": 1}),
        ("student", {"learning": "none", "filter": "auxiliary"}),
        ("stable", {"learning": "none"}),
        ("normal", LEARNERS["storvik"] | {"filter": "auxiliary"}),
        ("normal", LEARNERS["particle_learning"]),
        ("student", LEARNERS["em"]),
    ],
)
def test_each_filter_matches_a_dense_grid(tails, settings):
    settings = settings | {"tails": tails, "tail_index": INDEX[tails]}
    model = Certain(**TRUTH, **settings)
    returns = simulated_returns(100, **settings | {"regimes": 1}).clip(-0.06, 0.06)
    if model.regimes == 2:
        # A turbulent spell whatever the draws, which builds up at the pace of h.
        returns[15:35] = 0.15 * 0.3 ** (0.8 ** np.arange(20)) * (-1) ** np.arange(20)
    returns[[40, 41]], returns[60] = np.nan, 0
    exact, ours = grid_filter(returns, LAWS[tails], model.regimes), repeated(model, 100, log_return=returns)
    assert model.regimes == 1 or exact.p_turbulent.min() < 0.1 < 0.9 < exact.p_turbulent.max()
    # The densities of heavy tails come from tables, which are off by up to 0.0003 a step.
    assert_unbiased(ours["loglik"], exact.loglik.sum(), bias=0 if tails == "normal" else 0.03)
    # Ratio estimators are biased by about 1/ESS, and the forecasts take h as normal in each regime.
    biases = {"volatility": 0.02, "volatility_sd": 0.04, "forecast_volatility": 0.02, "forecast_q01": 0.04}
    biases = {name: share * exact[name].abs()[1:] for name, share in biases.items()}
    for name, bias in (biases | {"p_turbulent": 0.02, "residual": 0.04}).items():
        assert_mean(ours[name][:, 1:], exact[name].to_numpy()[1:], np.asarray(bias), name)


def test_the_model_of_rios_and_lopes_gives_values_found_by_quadrature():
    class FromStandardNormal(SwitchingVolatility):
        def prior(self):
            return dataclasses.replace(super().prior(), first_turbulent=0.5, first_h=(5, 5), first_h_sd=1)

    levels = {"long_run_volatility": np.exp(-2.5), "regime_ratio": np.exp(1.5)}
    chain = {"stay_calm": 0.99, "stay_turbulent": 0.985}
    model = FromStandardNormal(learning="none", persistence=0.5, vol_of_vol=1, **levels, **chain)
    ours = repeated(model, 200, log_return=[0.1, -0.3, 0.05, 0.6, -0.02])
    assert_unbiased(ours["loglik"], -2.465122)
    assert_mean(ours["p_turbulent"][:, -1], 0.722225, 0.001)


def test_a_gap_moves_the_chain_as_missing_steps_do_and_is_spent_in_its_last_regime():
    returns, kept = simulated_returns(60), [*range(30), 58]
    returns[30:] = np.nan
    fixed = TRUTH | {"learning": "none"}
    counted = repeated(create_model(NAME, fixed), 50, log_return=returns)
    timed = repeated(create_model(NAME, fixed | {"step": "1s"}), 50, log_return=returns[kept], time=kept)
    turbulent = timed["p_turbulent"][:, -1]
    assert_mean(turbulent - counted["p_turbulent"][:, 58], 0)
    # After 29 steps h keeps 0.15% of its start, and has its stationary variance of 0.25.
    assert_mean(timed["volatility"][:, -1] / (0.02 + 0.06 * turbulent), np.exp(0.25 / 8), 0.003)


@pytest.fixture(scope="module")
def long_streams():
    """Returns, and the late log score of each stream under the true parameters."""
    returns = streams(10, 12_000)
    known, default = (
        filtered(returns, **settings, learning="none")["loglik"][:, 6000:].mean(axis=1)
        for settings in (TRUTH, {"long_run_volatility": 0.02})
    )
    assert np.mean(known - default) > 0.018  # 0.023 ± 0.001: there is something to learn
    return returns, known


@pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)
def test_learners_move_from_the_defaults_to_the_truth(learner, long_streams):
    returns, known = long_streams
    ours = {name: column[:, 6000:] for name, column in filtered(returns, **learner).items()}
    assert np.mean(known - ours["loglik"].mean(axis=1)) < 0.012  # at worst 0.006 ± 0.0015
    # In up to a quarter of streams a learner settles on a mode that merges the regimes. Fewer than three
    # of ten then find the true one, once in 2,000 times.
    misses = [ours[name].mean(axis=1) / TRUTH[name] - 1 for name in ("long_run_volatility", "regime_ratio")]
    found = (np.abs(misses) < 0.2).all(axis=0)
    assert found.sum() >= 3
    errors = [abs(ours[name] - TRUTH[name])[found] / ours[f"{name}_sd"][found] for name in TRUTH]
    # 0.67 if the spreads are right. One stream's median varies by 0.4.
    assert 0.3 < np.median(errors) < 1.1 + 4 * 0.4 / np.sqrt(found.sum())


@pytest.mark.parametrize(("tails", "tolerance"), [("student", 1.2), ("stable", 0.07)])
def test_liu_west_learns_the_tail_index(tails, tolerance):
    """One stream errs by 0.55 or 0.03, so the tolerances are five standard errors of the mean of six."""
    learned = filtered(streams(6, 4000, tails=tails, tail_index=INDEX[tails]), tails=tails)["tail_index"]
    assert learned[:, 2000:].mean() == pytest.approx(INDEX[tails], abs=tolerance)


@pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)
def test_scale_and_trouble_do_no_lasting_harm(learner):
    clean = streams(4, 2500)
    damaged = {name: clean.copy() for name in ("zeros", "wild", "wild at first", "rises", "falls")}
    damaged["zeros"][:, 500:1000] = 0
    damaged["wild"][:, 999] = damaged["wild at first"][:, 1] = 2e4
    damaged["rises"][:, :1000] *= 1e-4
    damaged["falls"][:, :1000] *= 1e4

    def score(returns):
        return filtered(returns, **learner)["loglik"][:, 1500:].mean()

    # One stream's loss varies by up to 0.008, so the mean of four by 0.004.
    usual, error = score(clean), 4 * 0.004
    assert score(clean * 1e-4) + np.log(1e-4) == pytest.approx(usual, abs=error)
    # After a fall of scale the regimes are learned again only slowly, which costs up to 0.03.
    losses = {name: usual - score(returns) - 0.03 * (name == "falls") for name, returns in damaged.items()}
    assert {name: loss for name, loss in losses.items() if not loss < 0.005 + error} == {}


def test_a_turbulent_spell_raises_an_alert_and_its_end_clears_it():
    # Sizes that vary but never run small or large for long, as random ones may.
    returns = np.sqrt(2) * np.cos(np.arange(900)) * np.repeat([0.01, 0.04, 0.01], [500, 100, 300])
    alerts = [
        each for each in Filter(NAME).run({"log_return": returns}).alerts if each["type"] == "turbulent"
    ]
    assert [each["state"] for each in alerts] == ["raised", "cleared"]
    assert 500 <= alerts[0]["time"] < 520
    assert 600 <= alerts[1]["time"] < 650


def test_parameters_that_the_model_lacks_are_null():
    result = Filter(NAME, regimes=1).run({"log_return": simulated_returns(50)})
    assert np.isnan([result[name] for name in ("regime_ratio", "stay_calm_sd", "tail_index")]).all()
    assert not result["p_turbulent"][10:].any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learning": "particle_learning", "tails": "student"}, "learning: particle_learning needs normal"),
        ({"tail_index": 5}, "tail_index: normal tails have none"),
        ({"tails": "stable", "tail_index": 5}, "tail_index: should be 1.1 to 1.99 for stable"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        create_model(NAME, settings)


@pytest.mark.slow
def test_a_fixed_lag_is_nearer_the_truth_and_changes_no_live_estimate():
    simulation = create_model(NAME, TRUTH).simulate(3000, np.random.default_rng(0))
    settings = TRUTH | {"learning": "none", "particles": 512}
    lagged, live = (Filter(NAME, **settings, lag=lag).run(simulation.readings) for lag in (5, 0))
    np.testing.assert_allclose(lagged["volatility"][:20], live["volatility"][:20], rtol=1e-4)
    truth = simulation.truth["volatility"][:-5]
    errors = [
        np.mean(np.log(each / truth) ** 2)
        for each in (lagged["delayed_volatility"][5:], live["volatility"][:-5])
    ]
    assert errors[0] < 0.9 * errors[1]


def test_a_fall_of_scale_starts_the_key_again():
    returns = np.sqrt(2) * np.cos(np.arange(700)) * np.repeat([0.1, 0.01, 0.04], [400, 200, 100])
    result = Filter(NAME).run({"log_return": returns})
    assert result["long_run_volatility"][500] == pytest.approx(0.01, rel=0.3)
    assert result["p_turbulent"][590] < 0.5 < result["p_turbulent"][650]


def test_the_autumn_of_2008_is_turbulent_and_2005_and_2017_are_calm(data):
    prices = pd.read_csv(data / "markets/sp500_daily.csv", index_col="date", parse_dates=True).close
    runs = repeated(create_model(NAME, {}), 8, price=prices.to_numpy())["p_turbulent"]
    turbulent = pd.DataFrame(runs.T, prices.index)
    autumn = turbulent.loc["2008-09-15":"2008-12-31"].mean()  # 0.92 ± 0.05 in one run
    assert autumn.min() > 0.5
    assert autumn.mean() > 0.84
    assert max(turbulent.loc[year].mean().max() for year in ("2005", "2017")) < 0.2
