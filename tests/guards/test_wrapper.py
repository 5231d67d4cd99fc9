import numpy as np
import pytest

from driftline import ConfigError, Filter

WALK = {"transition": 1, "observation": 1, "state_cov": 0.1, "obs_cov": 1}
VALUES = np.random.default_rng(0).uniform(-1, 1, 60)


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
