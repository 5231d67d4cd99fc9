"""Reading the results of a filter or a fit."""


def raised(result, kind):
    """The steps at which an alert was raised, for a series with no times."""
    return [alert["time"] for alert in result.alerts if (alert["type"], alert["state"]) == (kind, "raised")]


def assert_recovered(found, truth):
    assert found.converged
    for name, value in truth.items():
        # Some forty estimates come here, and one in ten runs would have one beyond three errors.
        assert abs(found.estimates[name] - value) < 4 * found.standard_errors[name], name
        assert 3 * found.standard_errors[name] < abs(value), name
