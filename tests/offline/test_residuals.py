import numpy as np
import pytest
from scipy import stats

from driftline import Filter
from support.examples import EXAMPLES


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
