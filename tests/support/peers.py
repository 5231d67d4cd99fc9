"""statsmodels' Kalman filter, and ways to compare ours with it."""

import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.statespace.initialization import Initialization


def smoothed_by_statsmodels(y, diffuse=0, **matrices):
    """The first `diffuse` states start exactly diffuse, and the rest from their stationary law."""
    n = len(matrices["transition"])
    peer, start = sm.tsa.statespace.MLEModel(y, k_states=n, tolerance=0), Initialization(n)
    for name, matrix in (matrices | {"selection": np.eye(n)}).items():
        peer[name] = np.array(matrix, float)
    if diffuse:
        start.set((0, diffuse), "diffuse")
    start.set((diffuse, n), "stationary")
    peer.ssm.initialization = start
    return peer.ssm.smooth()


def raised(result, kind):
    """The steps at which alerts of this type were raised, for readings without times."""
    return [alert["time"] for alert in result.alerts if (alert["type"], alert["state"]) == (kind, "raised")]


def assert_recovered(found, truth):
    assert found.converged
    for name, value in truth.items():
        assert abs(found.estimates[name] - value) < 3 * found.standard_errors[name] < abs(value), name
