"""Comparing Monte Carlo results with exact ones, within their sampling error."""

import numpy as np
from scipy import stats

from driftline import Filter

FALSE_ALARM = 1e-5  # of one comparison, however many numbers it covers


def assert_mean(runs, expected, bias=0.0, name=""):
    """The mean of independent `runs` (n, ...) is `expected`, by Student's t, apart from a known `bias`."""
    runs = np.asarray(runs)
    gaps = np.abs(runs.mean(axis=0) - expected)
    allowed = stats.t.isf(FALSE_ALARM / 2 / gaps.size, len(runs) - 1) * stats.sem(runs) + bias
    wrong = ~(gaps <= allowed) & ~(np.isnan(expected) & np.isnan(runs).all(axis=0))
    worst = np.argmax(wrong)
    assert not wrong.any(), f"{name}[{worst}]: off by {gaps.flat[worst]}, not {allowed.flat[worst]}"


def assert_unbiased(logliks, expected, bias=0.0):
    """A particle filter's likelihood is unbiased. `logliks` is (runs, steps), and `expected` a total."""
    ratios = np.exp(np.nansum(logliks, axis=1) - expected)
    assert stats.sem(ratios) < 0.07, "too noisy to show anything"
    assert_mean(ratios, 1, bias, "likelihood ratio")


def as_keys(model, **columns):
    """Each output as (keys, steps), from columns of that shape. A key has its own random numbers."""
    keys, steps = np.shape(next(iter(columns.values())))
    table = {name: np.ravel(column) for name, column in columns.items()}
    result = Filter(model).run(table | {"key": np.arange(keys).repeat(steps)})
    return {name: result[name].reshape(keys, steps) for name in model.output_columns}


def repeated(model, runs, **columns):
    """The same readings under `runs` sets of random numbers."""
    return as_keys(model, **{name: np.tile(column, (runs, 1)) for name, column in columns.items()})
