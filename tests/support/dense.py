"""An oracle for models with one hidden number: forward and backward sums with whole matrices."""

import numpy as np


def forward_backward(start, likelihoods, moves):
    """Each step's log density (T,), and the filtered and smoothed masses (T, k).

    likelihoods is (T, k), with NaN for a missing reading. moves[t] (k, k) leads from step t, up to a
    factor in each row.
    """
    moves = [move / move.sum(axis=1, keepdims=True) for move in moves]
    missing, likelihoods = np.isnan(likelihoods[:, 0]), np.nan_to_num(likelihoods, nan=1)
    ahead, totals, filtered = start / start.sum(), [], []
    for t, likelihood in enumerate(likelihoods):
        ahead = filtered[-1] @ moves[t - 1] if t else ahead
        totals.append(ahead @ likelihood)
        filtered.append(ahead * likelihood / totals[-1])
    smoothed, behind = np.array(filtered), np.ones(len(start))
    for t in reversed(range(len(filtered) - 1)):
        behind = moves[t] @ (likelihoods[t + 1] * behind) / totals[t + 1]
        smoothed[t] *= behind
    return np.where(missing, np.nan, np.log(totals)), np.array(filtered), smoothed


def bell(nodes, centres, variance):
    """Moves (k, k) to a normal about each of centres (k,)."""
    return np.exp(-((nodes - centres[:, None]) ** 2) / (2 * variance))


def assert_moments(result, name, masses, values, tolerance):
    """`name` and its `_sd` are within `tolerance` deviations of those of values (k,) or (T, k)."""
    mean = (masses * values).sum(axis=1)
    sd = np.sqrt((masses * values**2).sum(axis=1) - mean**2)
    np.testing.assert_allclose((result[name] - mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose(result[f"{name}_sd"] / sd, 1, atol=tolerance)


def days(offsets):
    return np.datetime64("2020-01-01", "us") + (np.asarray(offsets) * 86_400e6).astype("m8[us]")
