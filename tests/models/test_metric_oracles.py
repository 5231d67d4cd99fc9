"""The parts of `metric`, each beside an independent calculation."""

import numpy as np
import pytest
from scipy import integrate, spatial, stats
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.holtwinters import SimpleExpSmoothing
from statsmodels.tsa.seasonal import seasonal_decompose

from driftline import Filter
from driftline.filters.gaussian.system import autoregression
from driftline.learning import error_law, peaks, shape_memory
from driftline.models.general.metric import cycles, experts, values
from driftline.numerics.jit import compile_entry


def record(layout):
    return np.zeros(1, layout).view(np.recarray)[0]


def plain_panel(readings, **settings):
    """Its numbers are the readings over the first, less 1."""
    live = Filter("metric", **settings)
    live.run(readings)
    return live._pipeline.table.states["series"]["views"]["panel"][0, 0]


def test_the_smoothers_without_trend_or_season_equal_statsmodels():
    y = np.random.default_rng(0).normal(10, 1, 1200)
    panel, x = plain_panel(y), y / y[0] - 1
    for k in range(6):
        fitted = SimpleExpSmoothing(x, "known", 0).fit(experts.GAIN[k], optimized=False)
        assert panel["levels"][k] == pytest.approx(fitted.forecast()[0], abs=1e-9)


def test_the_line_is_weighted_least_squares():
    y = np.random.default_rng(1).normal(10 + 0.01 * np.arange(500))
    ages = np.arange(500)[::-1]
    slope, now = np.polyfit(-ages, y / y[0] - 1, 1, w=(1 - 1 / cycles.LINE_STEPS) ** (ages / 2))
    line = plain_panel(y)["cycles"]["line"]
    assert (line["slope"], line["mean"] + line["slope"] * line["age"]) == pytest.approx((slope, now))


@pytest.mark.parametrize("period", [7, 12])
def test_the_profile_is_a_classical_decomposition(period):
    """Without noise, the order and the weights of the cycles make no difference."""
    y = 50 + 0.2 * np.arange(5 * period) + np.tile(np.random.default_rng(2).normal(0, 3, period), 5)
    profile = plain_panel(y, period=period)["cycles"]["short"]["means"][:period]
    expected = seasonal_decompose(y / y[0], period=period).seasonal[:period]
    np.testing.assert_allclose(profile, expected, atol=1e-6)


def test_the_autoregression_comes_near_least_squares():
    y = 50 + autoregression(0.6, np.random.default_rng(3).normal(size=1500))
    ar = plain_panel(y)["reverting"]
    gaps = ar["weights"] - AutoReg(y, 3).fit().params[1:]
    assert (abs(gaps) < 4 * np.sqrt(np.diag(ar["cov"]))).all() and np.trace(ar["cov"]) < 0.03


@pytest.mark.parametrize("truth", [stats.norm(), stats.t(3), stats.expon(-1)])
def test_the_error_law_is_one_distribution_and_near_the_true_one(truth):
    law, work = record(error_law.LAW), record(error_law.LAW_WORK)
    for u in truth.rvs(1500, random_state=4):
        error_law.score(law, work, u)
        error_law.learn(law, work, u)
    for tail in (0.45, 0.05, 0.005):
        for side, end in zip((-1, 1), error_law.band(law, work, tail), strict=True):
            assert error_law.score(law, work, end)[1] == pytest.approx(side * stats.norm.isf(tail), abs=0.02)
    low, high = error_law.band(law, work, 0.05)
    mass = integrate.quad(lambda u: np.exp(error_law.score(law, work, u)[0]), low, high, points=[0])[0]
    assert mass == pytest.approx(0.9, abs=0.003)
    assert truth.sf(high) == pytest.approx(0.05, abs=4 * np.sqrt(0.05 / error_law.MEMORY))


def test_peaks_equal_enumeration():
    blocks, state = np.random.default_rng(5).exponential(size=(80, 3)), record(peaks.PEAKS)
    for count, block in enumerate(blocks, 1):
        for x in block:
            peaks.note(state, x)
        peaks.close(state)
        kept = blocks[max(count - peaks.BLOCKS + 1, 0) : count].max(axis=1)
        away = kept[abs(np.arange(len(kept)) - kept.argmax()) > 1]
        assert (state.top, state.familiar) == (kept.max(), away.max() if len(away) else kept.max())


def meet_all(memories, points, scratch, found):
    for now in range(len(points)):
        found[now] = shape_memory.meet(memories[0], points[now], 1.0, now, (1, 10**6), scratch)


def test_the_memory_is_within_its_radius_of_an_exact_nearest_neighbour():
    points, found = np.random.default_rng(6).normal(size=(600, 2)), np.zeros(600)
    memory = np.zeros(1, shape_memory.layout(2, 256))
    compile_entry(meet_all)(memory, points, np.zeros((2, 256), np.float32), found)
    exact = np.array([spatial.distance.cdist(points[[i]], points[:i]).min() for i in range(1, 600)])
    assert memory["count"][0] < 256
    assert (exact - 1e-5 <= found[1:]).all() and (found[1:] <= exact + shape_memory.RADIUS + 1e-5).all()


@pytest.mark.parametrize("grid", [1.0, 0.1, 0.0625, 4096.0, 0.0])
def test_the_grid_is_found_whatever_the_offset(grid):
    rng = np.random.default_rng(7)
    for offset in (0, 20.5, 1e6):
        state = record(values.VALUES)
        for y in offset + (grid * rng.integers(0, 300, 40) if grid else rng.normal(size=40)):
            values.note(state, y, False)
        assert state.grid == pytest.approx(grid, rel=1e-4)
