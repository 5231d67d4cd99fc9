from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import driftline
from driftline.declare import OK, Input, Kernel, Output, kernel
from driftline.declare.covariates import (
    covariates_of,
    covariates_setting,
    with_covariate_input,
    with_held_covariates,
)
from driftline.declare.local_time import LocalClock, zone_offset
from driftline.declare.names import Names
from driftline.errors import ConfigError
from driftline.runtime.config.parameter_file import load_model


@kernel
def step(c, state, work, reading, tick, out):
    out.seen, out.total = reading.value, 0.0
    for each in covariates_of(reading):
        out.total += each
    out.ahead = zone_offset(c, tick.time) / 1e6
    return OK


class Echo(LocalClock):
    covariates: Names = covariates_setting()

    def inputs(self):
        return with_covariate_input(self.covariates, Input("value", ""))

    def outputs(self):
        return Output("seen", ""), Output("total", ""), Output("ahead", "")

    def kernel(self):
        return with_held_covariates(Kernel(step, self.zone_constants(), {}), self.inputs())


def test_a_missing_covariate_keeps_its_last_value_even_while_the_reading_is_stuck():
    data = {"value": [5.0] * 4, "a": [np.nan, 1, np.nan, 2], "b": [10, np.nan, 20, np.nan]}
    result = driftline.Filter(Echo(covariates="a,b", stuck_after=2)).run(data)
    assert result["total"].tolist() == [10, 11, 21, 22]
    np.testing.assert_array_equal(result["seen"], [5, 5, np.nan, np.nan])


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "Australia/Lord_Howe", "Africa/Casablanca"])
def test_local_time_agrees_with_the_zone_database(zone):
    change = 1711846800  # Berlin's, in March 2024
    seconds = np.sort([change - 1, change, *np.random.default_rng(0).integers(10**8, 4 * 10**9, 2000)])
    data = {"time": seconds, "value": np.zeros(len(seconds))}
    result = driftline.Filter(Echo(), timezone=zone).run(data)
    wanted = [datetime.fromtimestamp(each, ZoneInfo(zone)).utcoffset().total_seconds() for each in seconds]
    assert result["ahead"].tolist() == wanted
    assert not result["total"].any()


def test_a_key_inherits_the_pipelines_zone_unless_it_or_the_model_has_its_own():
    model, _ = load_model(Echo, {}, None, timezone="Asia/Tokyo")
    assert model.for_key({"stuck_after": 3}).timezone == "Asia/Tokyo"
    assert model.for_key({"timezone": "Europe/Paris"}).timezone == "Europe/Paris"
    assert load_model(Echo, {"timezone": "UTC"}, None, timezone="Asia/Tokyo")[0].timezone == "UTC"
    with pytest.raises(ConfigError, match="timezone: should be a time zone"):
        model.for_key({"timezone": "Mars"})
