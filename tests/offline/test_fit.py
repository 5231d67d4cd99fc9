"""Fitting real models, against statsmodels, dense grids and the values that simulated the data."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from driftline import ConfigError, Filter, InputError, fit
from driftline.declare.stepping import NO_TIME
from driftline.models import create_model
from driftline.offline.fitting.likelihood import Likelihood
from driftline.offline.fitting.procedure import LARGEST_SHORTFALL
from driftline.offline.fitting.smcw import Smoothed
from driftline.offline.fitting.space import Space
from driftline.offline.series import Series
from driftline.runtime.processing.stepper import Stepper
from support.examples import EXAMPLES, simulated_table
from support.sampling import assert_mean

AR = {"transition": 0.7, "observation": 1, "state_cov": 0.49, "obs_cov": 1, "initial_cov": 1}


def simulated(name, steps, seed=0, **parameters):
    return create_model(name, parameters).simulate(steps, np.random.default_rng(seed)).readings


def walk(steps=200, seed=0, obs_var=4, level_var=1):
    return simulated("level", steps, seed, obs_var=obs_var, level_var=level_var)["value"]


def assert_matches_statsmodels(values, found):
    peer = sm.tsa.UnobservedComponents(values, "llevel", use_exact_diffuse=True)
    peer = peer.fit(method="nm", maxiter=2000, xtol=1e-8, ftol=1e-10, cov_type="approx", disp=False)
    loglik, count = peer.llf_obs[1:].sum(), np.isfinite(values).sum() - 1
    assert found.converged and not found.notes and found.observations == count
    assert [found.estimates[name] for name in ("obs_var", "level_var")] == pytest.approx(
        peer.params, rel=1e-3
    )
    assert list(found.standard_errors.values()) == pytest.approx(peer.bse, rel=0.01)
    assert [found.loglik, found.aic, found.bic] == pytest.approx(
        [loglik, 4 - 2 * loglik, 2 * math.log(count) - 2 * loglik], abs=1e-4
    )


def test_level_with_gaps_matches_statsmodels():
    values = walk()
    values[50:60] = np.nan
    assert_matches_statsmodels(values, fit("level", values))


def test_level_matches_statsmodels_on_the_nile(data):
    values = pd.read_csv(data / "macro/nile.csv").volume.to_numpy(float)
    assert_matches_statsmodels(values, fit("level", values))


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_level_fits_at_any_scale(scale):
    plain, scaled = fit("level", walk()), fit("level", scale * walk())
    for name in plain.estimates:
        assert scaled.estimates[name] / scale**2 == pytest.approx(plain.estimates[name], rel=1e-3)
        assert scaled.standard_errors[name] / scale**2 == pytest.approx(plain.standard_errors[name], rel=1e-2)


def test_level_loglik_is_the_live_filters_in_any_row_order():
    model = create_model("level", {"obs_var": 4, "level_var": 1, "step": "1m"})
    table = pd.DataFrame(simulated_table(model, keys=3, steps=80)).sample(frac=0.7, random_state=0)
    found = fit("level", table, params={"step": "1m"})
    assert found.loglik == pytest.approx(
        np.nansum(Filter("level", **found.params).run(table.sort_index())["loglik"])
    )


def test_level_per_key_equals_separate_fits_and_skips_a_short_key():
    series = {"a": walk(), "b": walk(seed=1, obs_var=400, level_var=9), "short": [1.0, 2.0]}
    table = pd.concat(pd.DataFrame({"key": key, "value": values}) for key, values in series.items())
    found = fit("level", table, per_key=True)
    assert found.keys == {key: fit("level", series[key]) for key in "ab"}
    assert found.params["obs_var"] == np.mean([each.params["obs_var"] for each in found.keys.values()])
    assert "'short' was left out: too few readings" in found.notes[0]
    assert found.aic < fit("level", table).aic


def test_level_holds_what_is_set_unless_freed():
    held = fit("level", walk(), params={"obs_var": 1e-9})
    assert list(held.estimates) == ["level_var"] and held.params["obs_var"] == 1e-9
    freed = fit("level", walk(), params={"obs_var": 1e-9}, free=["obs_var"])
    assert freed.estimates == pytest.approx(fit("level", walk()).estimates, rel=1e-3)


def test_level_reports_a_bound():
    # White noise peaks on the bound only two times in three. Differences of it, always.
    values = np.diff(np.random.default_rng(1).normal(size=201))
    found = fit("level", values)
    assert found.converged and found.notes == ["level_var: on a bound, so no standard error"]
    assert math.isnan(found.standard_errors["level_var"])
    assert found.estimates == pytest.approx({"obs_var": values.var(ddof=1), "level_var": 0}, rel=1e-3)


@pytest.mark.parametrize(
    ("values", "options", "why"),
    [
        (walk(), {"iterations": 1}, "still climbing"),
        (walk(), {"method": "simulated", "iterations": 2}, "still climbing"),
        (walk(), {"method": "pmcmc", "iterations": 20}, "worth only"),
        (np.ones(30), {}, "grows without limit"),
    ],
)
def test_level_says_when_it_has_not_converged(values, options, why):
    found = fit("level", values, **options)
    assert not found.converged and any(why in note for note in found.notes)


def test_level_names_bad_and_wild_rows():
    values = walk(2000).tolist()
    values[3], values[70] = "oops", 1e4
    notes = " ".join(fit("level", values).notes)
    assert "row 3 was left out" in notes and "row 70 is wild" in notes


def test_level_posterior_matches_a_dense_grid():
    values = walk(60)
    found = fit("level", values, params={"obs_var": 4}, method="pmcmc", iterations=500)
    grid, lags = np.linspace(0.01, 8, 200), np.eye(59, k=1) + np.eye(59, k=-1)
    logs = [
        stats.multivariate_normal(cov=(q + 8) * np.eye(59) - 4 * lags).logpdf(np.diff(values)) for q in grid
    ]
    weights = np.exp(logs - np.max(logs))
    mean, sd = np.average(grid, weights=weights), math.sqrt(np.cov(grid, aweights=weights, ddof=0))
    assert found.converged and 0.3 < found.diagnostics["acceptance"] < 0.9
    assert found.estimates["level_var"] == pytest.approx(mean, abs=0.12 * sd)
    assert found.standard_errors["level_var"] == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("glucose", {"params": {"variant": "kalman"}}, "no parameters to fit"),
        ("level", {"params": {"obs_var": 1, "level_var": 1}}, "nothing is left to fit"),
        ("level", {"free": ["obsvar"]}, "did you mean 'obs_var'"),
        ("level", {"method": "sa_smcw"}, "use exact or pmcmc"),
        ("level", {"gradient": "spsa"}, "only the methods"),
        ("volatility", {"method": "exact"}, "no exact likelihood"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(ConfigError, match=message):
        fit(name, 100 + walk(), **options)


@pytest.mark.parametrize("values", [[], [1.0], [None] * 9, ["oops"]])
def test_level_needs_readings(values):
    with pytest.raises(InputError):
        fit("level", values)


def test_linear_matches_statsmodels_from_a_start_of_the_wrong_scale():
    values = (
        1e3 * simulated("linear", 200, **EXAMPLES["linear-0"].model_dump() | {"state_cov": [1, 0.1]})["value"]
    )
    found = fit(EXAMPLES["linear-0"], values)
    peer = sm.tsa.UnobservedComponents(values / 1e3, "lltrend", use_exact_diffuse=True).fit(disp=False)
    estimates = [found.estimates[name] / 1e6 for name in ("obs_cov", "state_cov.0.0", "state_cov.0.1")]
    assert found.converged and estimates == pytest.approx(peer.params, rel=0.01)


@pytest.mark.parametrize(
    ("method", "gradient", "iterations"), [("sa_smcw", "spsa", 60), ("asa_smcw", "differences", None)]
)
def test_linear_smcw_reaches_the_exact_maximum(method, gradient, iterations):
    readings, start = simulated("linear", 200, **AR), {"params": AR | {"transition": 0.2, "obs_cov": 3}}
    readings["value"][20:25] = np.nan
    best = fit("linear", readings, free=["transition"], **start)
    found = fit(
        "linear",
        readings,
        free=["transition"],
        method=method,
        gradient=gradient,
        iterations=iterations,
        **start,
    )
    assert found.converged and best.loglik - LARGEST_SHORTFALL < found.loglik < best.loglik
    assert found.diagnostics["shortfall"] == pytest.approx(best.loglik - found.loglik, abs=1e-3)


def test_linear_smcw_says_when_it_stopped_short():
    found = fit(
        "linear", simulated("linear", 200, **AR), params=AR | {"obs_cov": 50}, method="sa_smcw", iterations=2
    )
    assert not found.converged and "the maximum is" in found.notes[0]


def test_volatility_recovers_simulated_parameters():
    truth = {"long_run_volatility": 0.03, "persistence": 0.9, "vol_of_vol": 0.4, "rho": -0.5}
    found = fit("volatility", simulated("volatility", 800, **truth), hold=["drift", "skew"])
    assert found.converged and found.params["learning"] == "none" and "particles" not in found.params
    for name, value in truth.items():
        assert abs(found.estimates[name] - value) < 4 * found.standard_errors[name], name
        assert 2 * found.standard_errors[name] < abs(value), name


def test_bubble_reaches_the_one_regime_maximum_on_shillers_history(data):
    table = pd.read_csv(data / "markets/shiller_sp500_monthly.csv", parse_dates=["date"])
    table = table[(table.date.dt.month % 3 == 0) & (table.date.dt.year <= 2017)]
    columns = {"price": "real_price", "dividend": "real_dividend"}
    found = fit("bubble", table, params={"variant": "one_regime"}, map=columns)
    assert found.converged and found.loglik >= 1681.8 and found.notes[0].startswith("psi: on a bound")


@pytest.mark.parametrize("label", EXAMPLES)
def test_whatever_a_model_frees_changes_only_its_constants(label):
    model, rng = EXAMPLES[label], np.random.default_rng(0)
    readings = dict.fromkeys(model.input_columns, np.full(50, np.nan)) | model.simulate(50, rng).readings
    if (fitting := model.fitting(readings)) is None:
        with pytest.raises(ConfigError, match="no parameters to fit"):
            fit(model, readings)
        return
    space = Space(model, fitting, free=[each.name for each in fitting.free])
    start, moved = (space.model(space.numbers(np.full(space.size, x))) for x in (0.0, -0.01))
    assert start != moved and Stepper(start).can_run(moved)


def test_volatility_paths_give_the_slope_of_the_filters_likelihood():
    """Fisher's identity, which SMCw rests on, in each parameter and away from the peak."""
    truth = {"long_run_volatility": 0.02, "persistence": 0.8, "vol_of_vol": 0.6, "rho": -0.6, "skew": -0.3}
    returns = np.diff(np.log(simulated("volatility", 150, drift=0.004, **truth)["price"]))
    returns[40:43] = np.nan
    series = Series("a", np.full(149, NO_TIME), np.column_stack([np.nan * returns, returns]), np.arange(149))
    model, rng = create_model("volatility", {}), np.random.default_rng(0)
    fitting = model.fitting(series.readings(model))
    likelihood = Likelihood(Space(model, fitting), fitting, [series], rng)
    point, steps = np.array([0.3, -2, 1.5, -0.5, 1, 0.3]), 0.1 * np.eye(6)
    smoothed = [Smoothed(likelihood, fitting.paths, point, rng) for _ in range(30)]
    slopes = [[(each(point + h / 100) - each(point - h / 100)) * 500 for h in steps] for each in smoothed]
    above, below = (likelihood(np.tile(point + sign * steps, (30, 1))) for sign in (1, -1))
    assert_mean(
        slopes - 5 * (above - below).reshape(30, 6), 0, 0.1
    )  # a difference over ±0.1 is not quite a slope
