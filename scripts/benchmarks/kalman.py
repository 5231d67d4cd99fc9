"""A local linear trend through the Python API, beside simdkalman, statsmodels and filterpy."""

import functools
import math

import numpy as np
import simdkalman
from filterpy.kalman import KalmanFilter
from statsmodels.tsa.statespace import kalman_filter

from driftline import Filter
from scripts.benchmarks.peers.trend import LEVEL_VAR, OBS_VAR, PRIOR_VAR, SLOPE_VAR
from scripts.benchmarks.timing import Figures, best_seconds, require_close

F, H = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
Q, PRIOR = np.diag([LEVEL_VAR, SLOPE_VAR]), PRIOR_VAR * np.eye(2)
TREND = {
    "transition": F.tolist(),
    "observation": H.tolist(),
    "state_cov": Q.tolist(),
    "obs_cov": OBS_VAR,
    "initial_mean": [0, 0],
    "initial_cov": PRIOR.tolist(),
}


def simulated(steps: int, keys: int) -> np.ndarray:
    """(steps, keys)."""
    noise = np.random.default_rng(0).standard_normal((3, steps, keys))
    slope = math.sqrt(SLOPE_VAR) * noise[0].cumsum(axis=0)
    return (slope + math.sqrt(LEVEL_VAR) * noise[1]).cumsum(axis=0) + math.sqrt(OBS_VAR) * noise[2]


def levels(table: dict[str, np.ndarray]) -> np.ndarray:
    return Filter("linear", threads=1, **TREND).run(table)["state_1"]


def against_simdkalman(quick: bool) -> Figures:
    steps, keys = 200, 10_000
    values = simulated(steps, keys)
    by_key, peer = np.ascontiguousarray(values.T), simdkalman.KalmanFilter(F, Q, H, OBS_VAR)
    ours = functools.partial(levels, {"key": np.tile(np.arange(keys), steps), "value": values.ravel()})

    def theirs() -> np.ndarray:
        result = peer.compute(
            by_key, 0, np.zeros(2), PRIOR, smoothed=False, filtered=True, log_likelihood=True
        )
        return result.filtered.states.mean[:, :, 0]

    require_close("the levels", ours(), theirs().T.ravel(), 1e-8)
    our_seconds, their_seconds = best_seconds(3 if quick else 5, ours, theirs)
    yield "kalman_vs_simdkalman", their_seconds / our_seconds
    yield "kalman_many_keys_ns", 1e9 * our_seconds / values.size
    yield "simdkalman_ns", 1e9 * their_seconds / values.size


def against_statsmodels(quick: bool) -> Figures:
    values = simulated(1_000_000, 1).ravel()
    ours = functools.partial(levels, {"value": values})

    def theirs() -> np.ndarray:
        peer = kalman_filter.KalmanFilter(1, 2, design=H, transition=F, selection=np.eye(2), state_cov=Q)
        peer["obs_cov", 0, 0] = OBS_VAR
        peer.bind(values)
        peer.initialize_known(np.zeros(2), PRIOR)
        return peer.filter().filtered_state[0]

    # Once the covariance has settled, statsmodels stops updating it.
    require_close("the levels", ours(), theirs(), 1e-6)
    our_seconds, their_seconds = best_seconds(3 if quick else 5, ours, theirs)
    yield "kalman_vs_statsmodels", their_seconds / our_seconds
    yield "kalman_one_key_ns", 1e9 * our_seconds / values.size
    yield "statsmodels_ns", 1e9 * their_seconds / values.size


def filterpy_for_context(quick: bool) -> Figures:
    values = simulated(5000, 1).ravel()

    def theirs() -> np.ndarray:
        peer = KalmanFilter(2, 1)
        peer.F, peer.H, peer.Q, peer.R, peer.P = F, H, Q, np.array([[OBS_VAR]]), PRIOR.copy()
        return peer.batch_filter(values, update_first=True)[0].reshape(-1, 2)[:, 0]

    require_close("the levels", levels({"value": values}), theirs(), 1e-8)
    yield "filterpy_ns", 1e9 * best_seconds(3, theirs)[0] / values.size
