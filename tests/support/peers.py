"""statsmodels' Kalman filter, as an oracle."""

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
