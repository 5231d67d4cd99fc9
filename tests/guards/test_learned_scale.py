"""A learned scale through flat lines, wild starts, falls in the noise and coarse sensors."""

import numpy as np
import pytest

from driftline import Filter
from driftline.models import create_model
from support.cases import case
from support.results import raised
from support.sampling import as_keys

pytestmark = pytest.mark.parametrize("name", ["level", "arma"])


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_each_spike_on_a_flat_line_is_an_outlier(name):
    result = Filter(name).run(case("flat_then_spike"))
    assert raised(result, "outlier") == [500, 801]
    assert not result["forecast"].any() and not result["forecast_hi"][10:].any()


@pytest.mark.parametrize("first", [21.0, 85.0])
def test_a_short_dip_from_any_flat_line_is_stepped_over(name, first):
    y = np.full(600, 21.0)
    y[[0, 200, 201, 400, 500]] = first, -40, -39, np.nan, 20.9
    result = Filter(name).run(y)
    assert raised(result, "outlier") == [200, 500]
    assert result["residual"][200] < -4 and set(result["forecast"][20:]) == {21}


def test_a_flat_line_that_comes_to_life_alerts_once_and_is_learned(name):
    result = Filter(name).run(np.r_[np.zeros(300), 1000 + noise(300)])
    assert [time for time in raised(result, "outlier") if time < 330] == [300]
    assert result["forecast_sd"][-1] == pytest.approx(1, rel=0.2)  # 280 readings give it to 4%


def test_frequent_spikes_on_a_flat_line_are_its_habit(name):
    assert raised(Filter(name).run(1.0 * (np.arange(2000) % 40 == 39)), "outlier") == [39]


def test_a_sentinel_as_the_first_reading_hides_no_later_incident(name):
    result = Filter(name).run(case("first_reading_sentinel"))
    assert raised(result, "outlier")[0] == 300
    assert result["forecast_sd"][100:300].max() < 0.2


@pytest.mark.parametrize("size", [20, 100, 1e12])
def test_a_wild_first_reading_of_any_size_is_soon_forgotten(name, size):
    y = noise(40, 100)
    clean = as_keys(create_model(name, {}), value=y)["forecast_sd"][:, -1]
    y[:, 0] = size
    # One run's ratio varies by some 10%, so the median of forty by 2%.
    assert np.median(as_keys(create_model(name, {}), value=y)["forecast_sd"][:, -1] / clean) < 1.1


def test_bands_follow_a_tenfold_fall_in_the_noise(name):
    y = noise(20, 2200) * np.repeat([1, 0.1], [2000, 200])
    sds = as_keys(create_model(name, {}), value=y)["forecast_sd"]
    assert np.isfinite(sds[:, 100:]).all()
    assert np.median(sds[:, -1]) == pytest.approx(0.1, rel=0.1)  # each is good to 6%


def test_quiet_nights_soon_stop_narrowing_the_band(name):
    y = noise(30, 288) * np.repeat([1, 0.1], [192, 96])
    dawns = Filter(name).run(y.ravel())["forecast_sd"].reshape(y.shape)[:, -1]
    assert dawns[3:].min() > 0.5


def test_a_quantised_ramp_is_no_storm(name):
    assert len(raised(Filter(name).run(case("quantised_ramp")), "outlier")) <= 2
