"""Reading the results of a filter or a fit."""

import numpy as np


def raised(result, kind):
    """The steps at which an alert was raised, for a series with no times."""
    return [alert["time"] for alert in result.alerts if (alert["type"], alert["state"]) == (kind, "raised")]


def assert_ratio_to_usual(result):
    """For fewer than 500 steps, over which the usual volatility forgets nothing."""
    known = np.isfinite(result["volatility_ratio"])
    logs = np.log(result["volatility"][known])
    assert 100 < len(logs) < 500
    usual = logs.cumsum() / (1 + np.arange(len(logs)))
    np.testing.assert_allclose(result["volatility_ratio"][known], np.exp(logs - usual))


def assert_recovered(found, truth):
    assert found.converged
    for name, value in truth.items():
        assert abs(found.estimates[name] - value) < 3 * found.standard_errors[name] < abs(value), name
