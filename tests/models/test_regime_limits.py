"""How the regime and grid models apply the limits for a bad feed, and count their restarts."""

import numpy as np
import pytest

from driftline import Filter
from driftline.models import create_model, model_class
from driftline.runtime.processing.pipeline import Pipeline
from support.examples import outputs_of, simulated_table


@pytest.fixture
def restarts(monkeypatch):
    """A function that runs a model, and gives what the daemon would add to its count of restarts."""
    advance, counts = Pipeline.advance, []

    def counting(*arguments, **options):
        results = advance(*arguments, **options)
        counts.append(results.resets)
        return results

    def run(model, table, **changes):
        counts.clear()
        Filter(model.for_key(changes)).run(table)
        return sum(counts)

    monkeypatch.setattr(Pipeline, "advance", counting)
    return run


def example(name, steps=200, **changes):
    model = create_model(name, model_class(name).examples[0] | changes)
    return model, model.simulate(steps, np.random.default_rng(0)).readings


STEADY = np.resize([1.0, -1.3, 0.8, -0.6, 1.1], 200)


@pytest.mark.parametrize("factor", [1e4, 1e-4])
@pytest.mark.parametrize("name", ["logistic_volatility", "factor_volatility", "fong_vasicek"])
def test_a_change_of_scale_is_one_restart(restarts, name, factor):
    model = create_model(name, {})

    def table(scale):
        walk = np.cumsum(1e-6 * STEADY * np.repeat([1, scale], 100))
        return {model.input_columns[0]: walk if name == "fong_vasicek" else np.exp(walk)}

    assert restarts(model, table(1)) == 0
    assert restarts(model, table(factor)) == 1
    assert restarts(model, table(factor), restart_after=500) == 0


def test_frailty_counts_a_new_base_rate(restarts):
    model = create_model("frailty", model_class("frailty").examples[0])
    table = {"defaults": np.repeat([10, 10**6], 50), "stress": np.zeros(100)}
    assert restarts(model, table) == 1
    assert restarts(model, table, restart_after=500) == 0


def test_business_cycle_restarts_after_so_many_outliers(restarts):
    model, growth = (
        create_model("business_cycle", {"means": [-1, 1], "shock_sd": 1, "noise_sd": 1}),
        STEADY.copy(),
    )
    growth[-2:] = 1e3, -1e4
    assert [restarts(model, growth, restart_after=run) for run in (1, 2, 3)] == [2, 1, 0]
    assert restarts(model, growth, outlier_limit=1e6) == 0


@pytest.mark.parametrize("name", ["switching", "hidden_markov", "business_cycle", "nelson_siegel"])
def test_a_very_long_gap_is_a_restart(restarts, name):
    model, table = example(name, step="1d")
    table["time"] = simulated_table(model, 1, 200)["time"]
    before = restarts(model, table)
    table["time"][-1] += np.timedelta64(2000, "D")
    assert restarts(model, table) == before + 1


@pytest.mark.parametrize(
    "name", ["logistic_volatility", "factor_volatility", "nelson_siegel", "yield_regimes", "mean_reversion"]
)
def test_the_fourth_repeat_is_the_first_not_learned_from(name):
    model, table = example(name)
    for column in table.values():
        column[100:] = column[100]
    usual, patient = (
        outputs_of(Filter(each).run(table)) for each in (model, model.for_key({"stuck_after": 50}))
    )
    np.testing.assert_array_equal(usual[:104], patient[:104])
    assert not np.array_equal(usual[104:106], patient[104:106], equal_nan=True)


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("logistic_volatility", "volatility"),
        ("fong_vasicek", "volatility"),
        ("nelson_siegel", "forecast_m1_sd"),
        ("yield_regimes", "forecast_m1_sd"),
        ("mean_reversion", "volatility"),
    ],
)
def test_a_higher_limit_lets_an_outlier_teach_more(name, output):
    model, table = example(name)
    table[model.input_columns[0]][-2:] *= 20
    usual, lax = (Filter(each).run(table)[output] for each in (model, model.for_key({"outlier_limit": 1e6})))
    np.testing.assert_allclose(usual[-3], lax[-3], rtol=0.2)
    assert lax[-1] > usual[-1]


@pytest.mark.parametrize("name", ["logistic_volatility", "factor_volatility", "fong_vasicek"])
def test_the_volatility_ratio_is_over_the_geometric_mean_so_far(name):
    model, table = example(name)
    result = Filter(model).run(table)
    known = np.isfinite(result["volatility_ratio"])
    logs = np.log(result["volatility"][known])
    usual = logs.cumsum() / (1 + np.arange(len(logs)))
    assert known.sum() > 150
    np.testing.assert_allclose(result["volatility_ratio"][known], np.exp(logs - usual))
