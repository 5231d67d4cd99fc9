import numpy as np
import pytest

from driftline import ConfigError, Filter
from driftline.declare import BROKEN, OK, RESTARTED, SURPRISE, Input, Kernel, Model, Output, kernel

WALK = {"transition": 1, "observation": 1, "state_cov": 0.1, "obs_cov": 1}
VALUES = np.random.default_rng(0).uniform(-1, 1, 60)


@kernel
def add_up(c, state, work, reading, tick, out):
    """It breaks on a reading over 1,000, and starts again by itself on one under −1,000."""
    if reading.value > 1000:
        return BROKEN
    state.total += 0.0 if np.isnan(reading.value) else reading.value
    out.total, out.surprise = state.total, abs(reading.value)
    return RESTARTED if reading.value < -1000 else OK


class Total(Model):
    name = summary = "total"

    def inputs(self):
        return (Input("value", ""),)

    def outputs(self):
        return Output("total", ""), SURPRISE

    def alerts(self):
        return {}

    def kernel(self):
        return Kernel(add_up, {}, {"total": "f8"})


class GatedTotal(Total):
    outlier_limit: float = 6


def with_values(rows, value):
    changed = VALUES.copy()
    changed[rows] = value
    return changed


def test_an_outlier_is_scored_and_then_stepped_over_as_a_missing_reading():
    guarded = Filter("linear", **WALK, outlier_limit=6).run(with_values([30, 31], 500))
    missing = Filter("linear", **WALK).run(with_values([30, 31], np.nan))
    for name in ("state_1", "state_1_sd"):
        np.testing.assert_allclose(guarded[name], missing[name], rtol=1e-12)
    assert guarded["surprise"][30:32].min() > 100 > guarded["surprise"][32]
    assert guarded["loglik"][30] < -1000


@pytest.mark.parametrize(("settings", "run"), [({}, 5), ({"restart_after": 2}, 2)])
def test_a_lasting_shift_starts_the_key_again(settings, run):
    shifted = VALUES + 500 * (np.arange(60) >= 30)
    level = Filter("linear", **WALK, outlier_limit=6, **settings).run(shifted)["state_1"]
    assert np.argmax(level > 400) == 30 + run
    assert abs(level[-1] - 500) < 1


def test_a_stuck_feed_is_not_learned_from():
    guarded = Filter("linear", **WALK, stuck_after=3).run(with_values(slice(20, 40), 0.5))
    same = with_values(slice(20, 40), [0.5] * 3 + [np.nan] * 17)
    np.testing.assert_allclose(guarded["state_1_sd"], Filter("linear", **WALK).run(same)["state_1_sd"])


def test_a_restart_needs_a_limit():
    with pytest.raises(ConfigError, match=r"restart_after: .* set `outlier_limit`"):
        Filter("linear", **WALK, restart_after=2)


def test_a_first_reading_of_zero_is_no_repeat():
    result = Filter("linear", **WALK, stuck_after=1).run([np.nan, 0.0, 0.0, 1.0])
    assert np.isfinite(result["loglik"]).tolist() == [False, True, False, True]


def test_a_row_is_stuck_only_if_all_its_readings_repeat():
    table = {"inflation": np.full(6, 2.0), "gdp": [100, 101, 102, 102, np.nan, 103]}
    scored = np.isfinite(Filter("inflation", stuck_after=1).run(table)["loglik"])
    assert scored.tolist() == [False, True, True, False, False, True]


def test_a_reading_that_would_break_the_filter_is_an_outlier_too():
    assert Filter(Total(outlier_limit=6)).run([1, 2, 1e9, 3])["total"].tolist() == [1, 3, 3, 6]


def test_outliers_by_a_models_own_limit_count_until_it_restarts_by_itself():
    totals = Filter(GatedTotal(restart_after=2)).run([7, -2000, 7, 7, 1])["total"]
    assert totals.tolist() == [7, -1993, -1986, -1979, 1]
