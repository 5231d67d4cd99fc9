"""`nonlinear` with covariates, on a linear system that statsmodels filters exactly."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import driftline
from driftline.offline import traces

FUNCTIONS = {
    "transition": lambda x, p: p.phi * x + p.heat,
    "transition_sd": lambda x: 0.5,
    "observation": lambda x, p: x - 3 * p.holiday,
    "observation_sd": lambda x: 1.0,
}
SETTINGS = {"functions": FUNCTIONS, "parameters": {"phi": 0.8}, "initial_mean": 0.0, "initial_sd": 2.0}
PAST, AHEAD = 60, 10


def test_filtering_smoothing_and_forecasting_equal_the_kalman_filter(monkeypatch):
    monkeypatch.setattr(traces, "REPLAY_BYTES", 1)  # so that the smoother works in several stretches
    rng, size = np.random.default_rng(0), PAST + AHEAD
    heat, holiday = rng.normal(size=size // 2).repeat(2), rng.integers(2, size=size) * 1.0
    values = np.r_[rng.normal(0, 2, PAST), np.full(AHEAD, np.nan)]
    oracle = MLEModel(values, 1, initialization="known", constant=[0.0], stationary_cov=[[4.0]])
    for name, value in {
        "design": 1,
        "obs_cov": 1,
        "transition": 0.8,
        "selection": 1,
        "state_cov": 0.25,
    }.items():
        oracle[name] = [[float(value)]]
    oracle["state_intercept"], oracle["obs_intercept"] = np.roll(heat, -1)[None], -3 * holiday[None]
    exact = oracle.ssm.smooth()

    past = {"value": values[:PAST], "heat": heat[:PAST].copy(), "holiday": holiday[:PAST]}
    past["heat"][1::2] = np.nan  # a missing one keeps its last value
    settings = SETTINGS | {"covariates": ["heat", "holiday"]}
    live = driftline.Filter("nonlinear", **settings)
    np.testing.assert_allclose(live.run(past)["state_1"], exact.filtered_state[0, :PAST], atol=1e-8)
    smoothed = driftline.smooth("nonlinear", past, **settings)
    np.testing.assert_allclose(smoothed["state_1"], exact.smoothed_state[0, :PAST], atol=1e-8)
    found = live.forecast(AHEAD, future={"heat": heat[PAST:], "holiday": holiday[PAST:]})
    np.testing.assert_allclose(found["forecast"], exact.forecasts[0, PAST:], atol=1e-8)
    sds = np.sqrt(exact.forecasts_error_cov[0, 0, PAST:])
    np.testing.assert_allclose(found["hi"] - found["forecast"], 1.959964 * sds, atol=1e-6)


@pytest.mark.parametrize("name", ["phi", "value", "time", "two words"])
def test_a_covariate_needs_a_name_of_its_own(name):
    with pytest.raises(driftline.ConfigError, match=f"covariates: .*{name!r}"):
        driftline.Filter("nonlinear", **SETTINGS, covariates=["heat", "holiday", name])
