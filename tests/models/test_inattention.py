import numpy as np
import pytest
from scipy import linalg

from driftline import ConfigError, Filter, fit
from driftline.models.macro.inattention import Inattention
from support.results import assert_recovered, raised


def simulated(steps, **parameters):
    return Inattention(**parameters).simulate(steps, np.random.default_rng(0)).readings


def test_the_settled_variances():
    result = Filter("inattention", shock_sd=1).run(simulated(60))
    assert result["wealth_sd"][[0, -1]] ** 2 == pytest.approx([2.17770, 1.08885], abs=1e-5)


@pytest.mark.parametrize(("attention", "interest"), [(0.2, 0.01), (0.5, 0.04), (0.9, 0.3)])
def test_the_gain_that_solves_the_riccati_equation_is_the_attention(attention, interest):
    result = Filter("inattention", attention=attention, interest=interest, shock_sd=3).run(simulated(150))
    noise = result["wealth_sd"][0] ** 2  # all that is known at first is one signal
    ahead = linalg.solve_discrete_are([[1 + interest]], [[1]], [[9]], [[noise]])[0, 0]
    assert ahead / (ahead + noise) == pytest.approx(attention)
    assert result["forecast_sd"][-1] ** 2 == pytest.approx(ahead + noise)


def test_it_follows_the_papers_recursion_on_actual_or_planned_spending():
    readings = simulated(120)
    readings["consumption"][::3] = np.nan
    ours = Filter("inattention", doubt=0.2, bliss=10).run(readings)
    wealth = ours["wealth"]
    planned = (0.04 * wealth - 0.2 * 10) / 0.8
    expected = 1.04 * wealth - np.where(np.isnan(readings["consumption"]), planned, readings["consumption"])
    np.testing.assert_allclose(ours["planned_consumption"], planned)
    np.testing.assert_allclose(ours["worst_drift"], (0.04 * 0.2 * wealth - 0.2 * 10) / 0.8)
    np.testing.assert_allclose(ours["forecast"], expected)
    np.testing.assert_allclose(wealth[61:], (expected[60:-1] + readings["signal"][61:]) / 2)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_windfall_is_an_outlier_at_any_scale(scale):
    signal = simulated(200)["signal"] + 30 * (np.arange(200) >= 150)
    result = Filter("inattention").run({"signal": scale * signal})
    assert raised(result, "outlier")[0] == 150
    assert result["wealth_sd"][149] / scale == pytest.approx(1.04, rel=0.15)
    assert result["wealth"][165] / scale == pytest.approx(signal[165], abs=4)


def test_fit_recovers_simulated_parameters():
    truth = {"attention": 0.3, "shock_sd": 50.0}
    assert_recovered(fit("inattention", simulated(1000, **truth)), truth)


@pytest.mark.parametrize(("name", "value"), [("attention", 0.05), ("doubt", 0.97)])
def test_an_unstable_consumer_is_refused(name, value):
    with pytest.raises(ConfigError, match=f"{name}: should be"):
        Filter("inattention", **{name: value})
