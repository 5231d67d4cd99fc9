import numpy as np
import pytest
from scipy import stats

from driftline import Filter
from support.examples import EXAMPLES, simulated_table

# Wang's glucose variants give none, and `l1` takes its forecasts from another prior than its simulator's.
WITH_RESIDUALS = {
    label: model
    for label, model in EXAMPLES.items()
    if "residual" in model.output_columns and label not in ("glucose-2", "trend-1")
}


@pytest.mark.parametrize("model", WITH_RESIDUALS.values(), ids=WITH_RESIDUALS)
def test_residuals_are_near_standard_normal_on_the_simulator(model):
    result = Filter(model).run(simulated_table(model, 4, 600))
    z = result["residual"][400:]
    assert np.isfinite(z).mean() > 0.9
    assert stats.kstest(z[np.isfinite(z)], "norm").statistic < 0.06


@pytest.mark.parametrize("label", ["level-1", "linear-0", "switching-0", "trend-0"])
def test_a_residual_is_the_integral_of_the_density_that_is_scored(label):
    model, live = EXAMPLES[label], Filter(EXAMPLES[label])
    history = model.simulate(60, np.random.default_rng(4)).readings["value"]
    live.run(history)
    snapshot, values, estimates = live.snapshot(), history[-1] + np.linspace(-25, 25, 251), []
    for value in values:
        live.restore(snapshot)
        estimates.append(live.update(value))
    density, z = np.exp([each["loglik"] for each in estimates]), [each["residual"] for each in estimates]
    np.testing.assert_allclose(stats.norm.cdf(z), (density.cumsum() - density / 2) * 0.2, atol=0.003)
