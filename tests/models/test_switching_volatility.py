import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, stats

from driftline import Filter
from driftline.errors import ConfigError
from driftline.models import create_model
from driftline.models.volatility.switching_volatility import SwitchingVolatility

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


def repeated(model, returns, runs, **columns):
    """Each output as (runs, steps)."""
    table = {name: np.tile(column, runs) for name, column in ({"log_return": returns} | columns).items()}
    result = Filter(model).run(table | {"key": np.arange(runs).repeat(len(returns))})
    return {name: column.reshape(runs, -1) for name, column in result.estimates.items()}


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
        rows.append((np.log(joint.sum()), (posterior @ scale).sum(), posterior[1].sum(), quantile, residual))
    return pd.DataFrame(rows, columns=["loglik", "volatility", "p_turbulent", "forecast_q01", "residual"])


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
    returns = simulated_returns(100, 3, **settings)
    returns[[40, 41]], returns[60] = np.nan, 0
    model = Certain(**TRUTH, **settings)
    exact, ours = grid_filter(returns, LAWS[tails], model.regimes), repeated(model, returns, 100)
    assert model.regimes == 1 or exact.p_turbulent.min() < 0.1 < 0.9 < exact.p_turbulent.max()
    ratios = np.exp(np.nansum(ours["loglik"], axis=1) - exact.loglik.sum())  # unbiased for 1
    assert stats.sem(ratios) < 0.07
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    for name, tolerance in {
        "volatility": {"rtol": 0.04},
        "p_turbulent": {"atol": 0.04},
        "forecast_q01": {"rtol": 0.04},
        "residual": {"atol": 0.05},
    }.items():
        np.testing.assert_allclose(ours[name].mean(axis=0)[1:], exact[name][1:], **tolerance, err_msg=name)


def test_the_model_of_rios_and_lopes_gives_values_found_by_quadrature():
    class FromStandardNormal(SwitchingVolatility):
        def prior(self):
            return dataclasses.replace(super().prior(), first_turbulent=0.5, first_h=(5, 5), first_h_sd=1)

    levels = {"long_run_volatility": np.exp(-2.5), "regime_ratio": np.exp(1.5)}
    chain = {"stay_calm": 0.99, "stay_turbulent": 0.985}
    model = FromStandardNormal(learning="none", persistence=0.5, vol_of_vol=1, **levels, **chain)
    ours = repeated(model, [0.1, -0.3, 0.05, 0.6, -0.02], 200)
    assert ours["loglik"].sum(axis=1).mean() == pytest.approx(-2.465122, abs=0.01)
    assert ours["p_turbulent"][:, -1].mean() == pytest.approx(0.722225, abs=0.005)


def test_elapsed_time_is_close_to_missing_steps():
    returns, kept = simulated_returns(60), [*range(30), 58]
    returns[30:] = np.nan
    counted = repeated(create_model(NAME, TRUTH | {"learning": "none"}), returns, 20)
    timed = repeated(
        create_model(NAME, TRUTH | {"learning": "none", "step": "1s"}), returns[kept], 20, time=kept
    )
    assert timed["p_turbulent"][:, -1].mean() == pytest.approx(counted["p_turbulent"][:, 58].mean(), abs=0.01)
    assert timed["volatility"][:, -1].mean() == pytest.approx(counted["volatility"][:, 58].mean(), rel=0.06)


@pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)
def test_learners_move_from_the_defaults_to_the_truth(learner):
    returns = simulated_returns(12_000)
    result = Filter(NAME, **learner).run({"log_return": returns})
    known, default = (
        Filter(NAME, **settings, learning="none").run({"log_return": returns})["loglik"][6000:].mean()
        for settings in (TRUTH, {"long_run_volatility": 0.02})
    )
    assert known - result["loglik"][6000:].mean() < 0.012 < 0.018 < known - default
    for name in ("long_run_volatility", "regime_ratio"):
        assert result[name][6000:].mean() == pytest.approx(TRUTH[name], rel=0.2), name
    errors = [abs(result[name] - TRUTH[name])[6000:] / result[f"{name}_sd"][6000:] for name in TRUTH]
    assert 0.3 < np.median(errors) < 1.5  # 0.67 if the spreads are right


@pytest.mark.parametrize(("tails", "tolerance"), [("student", 1.2), ("stable", 0.1)])
def test_liu_west_learns_the_tail_index(tails, tolerance):
    returns = simulated_returns(4000, tails=tails, tail_index=INDEX[tails])
    result = Filter(NAME, tails=tails).run({"log_return": returns})
    assert result["tail_index"][2000:].mean() == pytest.approx(INDEX[tails], abs=tolerance)


@pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)
def test_scale_and_trouble_do_no_lasting_harm(learner):
    clean = simulated_returns(2500)
    damaged = {name: clean.copy() for name in ("zeros", "wild", "wild at first", "rises", "falls")}
    damaged["zeros"][500:1000] = 0
    damaged["wild"][999] = damaged["wild at first"][1] = 2e4
    damaged["rises"][:1000] *= 1e-4
    damaged["falls"][:1000] *= 1e4

    def score(returns):
        return Filter(NAME, **learner).run({"log_return": returns})["loglik"][1500:].mean()

    usual = score(clean)
    assert score(clean * 1e-4) + np.log(1e-4) == pytest.approx(usual, abs=0.015)
    assert {name for name, returns in damaged.items() if not score(returns) > usual - 0.03} == set()


def test_a_turbulent_spell_raises_an_alert_and_its_end_clears_it():
    returns = np.random.default_rng(0).normal(size=900) * np.repeat([0.01, 0.04, 0.01], [500, 100, 300])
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
