"""Calibration and skill of estimates, forecasts and residuals. Every array here is (steps, series).

The series are independent, so the spread of their means gives a statistic's standard error, however
correlated the steps are. A filter may be approximate: its deviations can be off by `SCALE_ERROR`.
"""

import math
import re
from collections.abc import Iterator

import numpy as np
from scipy import stats

from driftline.api import Filter
from driftline.declare import Model
from driftline.declare.chart import BAND_SDS, describe_chart
from driftline.numerics.jit import Array
from driftline.service.metrics import SURPRISE_BOUNDS, surprises
from driftline.testing.contract import require
from driftline.testing.feeds import Table, simulate

SERIES, STEPS, WARMUP = 100, 400, 100
SCALE_ERROR = 0.1
STANDARD_ERRORS = 4  # a true claim is rejected about once in 10,000 times

_latest: list[tuple[Model, list[Table]]] = []  # shared by the checks, as it is most of their cost


def _trial(model: Model) -> list[Table]:
    """The readings, the truth and the outputs, after the warm-up."""
    if not _latest or _latest[0][0] is not model:
        table, truth = simulate(model, SERIES, STEPS)
        result = Filter(model).run(table)
        require(not result.rejected, f"a simulated reading is refused: {result.rejected[:1]}")
        parts = (
            {name: table[name] for name in model.input_columns if name in table},
            truth,
            result.estimates,
        )
        _latest[:] = [
            (model, [{name: x.reshape(STEPS, -1)[WARMUP:] for name, x in p.items()} for p in parts])
        ]
    return _latest[0][1]


def estimates(model: Model) -> str | None:
    _, truth, outputs = _trial(model)
    for name, actual in truth.items():
        require(name in outputs, f"the simulator gives the truth of {name!r}, which is not an output")
        _judge(name, outputs, actual)
    return None if truth else "the simulator gives no truth"


def forecasts(model: Model) -> str | None:
    readings, truth, outputs = _trial(model)
    known = outputs | truth | readings
    found = {
        name: np.pad(known[target][ahead:], [(0, ahead), (0, 0)], constant_values=np.nan)
        for name, target, ahead in _forecasts(model, [*readings, *truth])
        if target in known and ahead <= WARMUP
    }
    for name, outcome in found.items():
        if quantile := re.search(r"_q(\d\d)$", name):
            low, high = _tail(stats.norm.isf(int(quantile[1]) / 100))
            _require_mean(np.heaviside(outputs[name] - outcome, 0.5), low, high, f"the share below `{name}`")
        else:
            _judge(name, outputs, outcome)
    return None if found else f"no output is charted or named as a forecast of up to {WARMUP} steps"


def residuals(model: Model) -> str | None:
    """The numbers in the daemon's `driftline_filter_surprise`, and the sign of `residual`."""
    readings, _, outputs = _trial(model)
    if not np.isfinite(sizes := surprises(outputs)).any():
        return "no `residual` or `surprise` is published"
    changes = [np.diff(each, axis=0) for each in readings.values()]
    # The residual of a discrete reading cannot be normal, so it need only be conservative in the tail.
    is_discrete = any(np.mean(each == 0) > 0.01 and np.mean(abs(each) > 0) > 0.01 for each in changes)
    for bound in SURPRISE_BOUNDS[2 if is_discrete else 0 : 3]:
        low, high = 2 * _tail(bound)
        beyond = np.heaviside(sizes - bound, 0)
        _require_mean(beyond, 0 if is_discrete else low, high, f"the share of surprises over {bound}")
    if (signed := outputs.get("residual")) is not None:
        # An innovation is part of the reading's change, and independent of the rest of it.
        _require_correlated(signed[1:], changes[0], "`residual` does not rise with the reading")
        if not is_discrete:
            _require_mean(signed, -SCALE_ERROR, SCALE_ERROR, "the mean of `residual`")
    return None


def _forecasts(model: Model, targets: list[str]) -> Iterator[tuple[str, str, int]]:
    """Each output that forecasts a column, that column, and the steps ahead: by name, then by the chart."""
    horizon = round(getattr(model, "horizon", 1))
    for name in model.output_columns:
        if re.fullmatch(r"forecast(_q\d\d)?", name) and not model.inputs()[0].scored_as:
            yield name, targets[0], horizon
        elif name.startswith("forecast_") and (target := name.removeprefix("forecast_")) in targets:
            yield name, target, horizon
    for panel in describe_chart(model):
        drawn = [each["column"] for each in panel["series"] if each["role"] == "reading"]
        charted = [each for each in panel["series"] if each["role"] == "forecast"]
        for target, each in zip(drawn, charted, strict=False):
            yield each["column"], target, round(each["ahead_steps"])


def _judge(name: str, outputs: Table, actual: Array) -> None:
    """An output must beat the prior, and its 90% band must be neither too narrow nor too wide."""
    errors = actual - outputs[name]
    # A fixed parameter has no prior to beat, and Bayesian bands are exact only on average over one.
    if is_random := bool(np.any(np.ptp(actual, axis=1) > 0)):
        _require_correlated(outputs[name], actual, f"`{name}` does not rise with the true value")
        gain = abs(actual - np.median(actual, axis=1, keepdims=True)) - abs(errors)
        _require_mean(gain, 0, math.inf, f"the gain of `{name}` over the prior, in absolute error,")
    low, high = 1 - 2 * _tail(BAND_SDS)[::-1]
    covered = f"the share inside the 90% band of `{name}`"
    if f"{name}_lo" in outputs and f"{name}_hi" in outputs:
        margin = np.minimum(actual - outputs[f"{name}_lo"], outputs[f"{name}_hi"] - actual)
        _require_mean(np.heaviside(margin, 1), low, high if is_random else 1, covered)
    elif (sd := outputs.get(f"{name}_sd")) is not None:
        _require_mean(np.heaviside(BAND_SDS * sd - abs(errors), 1), low, 1, covered)
        # A right deviation can cover more than 90% of a law that is not normal, but E z² is 1 for any law.
        least = 1 / (1 + SCALE_ERROR) ** 2 if is_random else 0
        _require_mean((errors / sd) ** 2, least, math.inf, f"the mean square of errors over `{name}_sd`")


def _tail(bound: float) -> Array:
    """The least and greatest normal probability above `bound` deviations that are off by SCALE_ERROR."""
    return np.sort(stats.norm.sf(bound * np.array([1 + SCALE_ERROR, 1 - SCALE_ERROR])))


def _mean(values: Array, what: str) -> tuple[float, float]:
    """The mean of what is finite, and its standard error."""
    means = np.ma.masked_invalid(values).mean(axis=0).compressed()
    require(len(means) > SERIES / 2, f"{what}: most series give only nulls")
    return means.mean(), stats.sem(means)


def _require_mean(values: Array, low: float, high: float, what: str) -> None:
    mean, error = _mean(values, what)
    require(
        low - STANDARD_ERRORS * error <= mean <= high + STANDARD_ERRORS * error,
        f"{what} is {mean:.3g} ± {error:.2g}, and should be from {low:.3g} to {high:.3g}",
    )


def _require_correlated(first: Array, second: Array, otherwise: str) -> None:
    """Spearman's correlation among the series at each step must be three standard errors above zero."""
    ranks = stats.rankdata([first, second], axis=2, nan_policy="omit")
    ranks -= (np.isfinite(ranks).sum(axis=2, keepdims=True) + 1) / 2
    mean, error = _mean(12 * ranks[0] * ranks[1] / SERIES**2, otherwise)
    require(mean > 3 * error, f"{otherwise}: their rank correlation is {mean:.2g} ± {error:.2g}")


CHECKS = (estimates, forecasts, residuals)
