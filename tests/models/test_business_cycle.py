import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from driftline import ConfigError, Filter, fit
from driftline.models.macro.business_cycle import BusinessCycle

# Figure 2.3 of Casarin (2004), with his loading of 0.3 moved into the factor.
CASARIN = {
    "chain": [[0.97, 0.03], [0.01, 0.99]],
    "means": [0.3 * -2.5 / 0.2, 0.3 * 0.5 / 0.2],
    "persistence": 0.8,
    "shock_sd": 0.03,
    "noise_sd": 0.1,
}
BLURRED = {"chain": [[0.7, 0.3], [0.1, 0.9]], "means": [-1, 1], "shock_sd": 0.5, "noise_sd": 0.6}


def simulated(steps, seed=0, **parameters):
    return BusinessCycle(**parameters).simulate(steps, np.random.default_rng(seed)).readings["growth"]


def by_enumeration(growth, chain, means, persistence, shock_sd, noise_sd):
    """A Kalman filter for every path of regimes: the log-likelihood, p_recession and the factor."""
    chain, means = np.array(chain), np.array(means)
    shares = chain[[1, 0], [0, 1]] / (chain[0, 1] + chain[1, 0])
    paths = np.array(list(itertools.product((0, 1), repeat=len(growth))))
    weights = np.log(shares[paths[:, 0]]) + np.log(chain[paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    mean = shares @ means
    variance = shock_sd**2 / (1 - persistence**2) + shares @ (means - mean) ** 2
    for regime, y in zip(paths.T, growth, strict=True):
        mean = (1 - persistence) * means[regime] + persistence * mean
        variance = persistence**2 * variance + shock_sd**2
        if not np.isnan(y):
            weights += stats.norm.logpdf(y, mean, np.sqrt(variance + noise_sd**2))
            gain = variance / (variance + noise_sd**2)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    posterior = special.softmax(weights)
    return special.logsumexp(weights), posterior @ (paths[:, -1] == 0), posterior @ mean


def summary(result):
    return np.nansum(result["loglik"]), result["p_recession"][-1], result["factor"][-1]


@settings(max_examples=25)
@given(st.lists(st.floats(-3, 3) | st.just(np.nan), min_size=1, max_size=7))
def test_without_persistence_it_is_exact(growth):
    parameters = BLURRED | {"persistence": 0}
    ours = summary(Filter("business_cycle", **parameters).run(growth))
    assert ours == pytest.approx(by_enumeration(growth, **parameters), abs=1e-9)


@pytest.mark.parametrize(
    ("parameters", "growth"),
    [
        (CASARIN, [0.7, 0.8, 0.75, 0.6, -0.1, -0.9, -1.4, -1.9, -1.4, -0.9]),
        (BLURRED | {"persistence": 0.5}, [1, 0.2, -1, -0.7, np.nan, 0.5, 1.4, 0, -0.4, -0.2]),
    ],
)
def test_merging_paths_stays_close_to_keeping_them_all(parameters, growth):
    ours = summary(Filter("business_cycle", **parameters).run(growth))
    assert ours == pytest.approx(by_enumeration(growth, **parameters), abs=0.02)


def test_a_forecast_is_the_estimate_after_as_many_missing_readings():
    growth, parameters = [1.0, -0.5, -1.2], BLURRED | {"horizon": 4}
    now, later = (Filter("business_cycle", **parameters).run(growth + [np.nan] * n) for n in (0, 4))
    assert now["forecast"][-1] == pytest.approx(later["factor"][-1])
    assert now["forecast_sd"][-1] == pytest.approx(np.hypot(later["factor_sd"][-1], 0.6))


def test_the_unit_of_growth_does_not_matter_and_levels_give_the_same():
    growth = simulated(80)
    expected = Filter("business_cycle").run(growth)["p_recession"]
    np.testing.assert_allclose(Filter("business_cycle").run(growth / 1e4)["p_recession"], expected, rtol=1e-6)
    levels = Filter("business_cycle").run({"gdp": np.exp(np.cumsum([3, *growth / 100]))})
    np.testing.assert_allclose(levels["p_recession"][1:], expected, rtol=1e-6)


@pytest.mark.parametrize("rows", [[2], [1, 3], [40], range(40, 60)])
def test_wild_readings_are_forgotten(rows):
    growth = simulated(400)
    spoilt = growth.copy()
    spoilt[list(rows)] = 1e9 * (1 + np.arange(len(rows)))
    clean, ours = (Filter("business_cycle").run(each)["p_recession"][200:] for each in (growth, spoilt))
    assert np.abs(ours - clean).mean() < 0.04


def test_a_slump_raises_a_recession_and_the_recovery_clears_it():
    boom = 1 + np.tile([0.45, -0.45], 15)  # not random, since noise alone raises one now and then
    alerts = Filter("business_cycle").run([*boom, -0.6, -0.9, -0.5, 1.2, 1.0, 1.3]).alerts
    recessions = [(each["state"], each["time"]) for each in alerts if each["type"] == "recession"]
    assert recessions == [("raised", 30), ("cleared", 33)]


def test_fit_recovers_casarins_example():
    held = {name: CASARIN[name] for name in ("chain", "shock_sd")}
    found = fit("business_cycle", simulated(400, **CASARIN), params=held)
    assert found.converged
    truth = dict(zip(("means.0", "means.1"), CASARIN["means"], strict=True))
    for name, value in (truth | {name: CASARIN[name] for name in ("persistence", "noise_sd")}).items():
        assert found.estimates[name] == pytest.approx(value, rel=0.1), name


@pytest.mark.parametrize("bad", [{"means": [1, -1]}, {"means": [1]}, {"chain": [[1, 0], [0, 1]]}])
def test_senseless_settings_are_named(bad):
    with pytest.raises(ConfigError, match=f"{next(iter(bad))}: "):
        Filter("business_cycle", **bad)
