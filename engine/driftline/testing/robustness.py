"""Four feeds that real sensors give and simulators do not. Every array here is (steps, series).

Each is made from the model's own simulation, so its sizes suit the model. Only the first input is spoilt.
"""

import math
from collections import Counter

import numpy as np
from scipy import stats

from driftline.api import Filter
from driftline.declare import Input, Model
from driftline.numerics.jit import Array
from driftline.testing.accuracy import STANDARD_ERRORS
from driftline.testing.contract import require
from driftline.testing.feeds import Table, rows_of, simulate

SERIES, STEPS = 16, 400
WILD = 20  # ranges of the ordinary readings
WORSE = 1.5  # times the band or the error of the clean feed
GAP, GAP_SERIES = slice(15, 215), 24  # early, while what is learned is still poor
EXPLOSION = 100  # times the largest true value
LOG_RANGES = 10  # or, for what is positive, so many ranges of its logarithm above that
STAIRS, TREAD, MOST_ALERTS = 20, 50, 3


def flat_then_spike(model: Model) -> str | None:
    """A feed that has never moved gives no scale. Yet a model that alerts on outliers must see a spike."""
    if not (kinds := [name for name, rule in model.alerts().items() if rule.output == "surprise"]):
        return "no alert watches `surprise`"
    table, _ = simulate(model, 1, STEPS)
    flat, first = _flat(model, table), _first_input(model, table)
    for name in table.keys() & first.columns:
        flat[name][-1] = _wild(first, table[name])
    live = Filter(model)
    before = {alert["type"]: alert["state"] for alert in live.run(rows_of(flat, slice(-1))).alerts}
    states = [alert["state"] for alert in live.run(rows_of(flat, slice(-1, None))).alerts]
    states += [before.get(kind) for kind in kinds]  # the line itself may break the model's law
    require("raised" in states, f"a spike after {STEPS - 1} equal readings raises no alert")
    return None


def wild_first_reading(model: Model) -> str | None:
    """Bands and errors come back to what they are when that reading is ordinary, or missing."""
    table, truth = simulate(model, SERIES, STEPS)
    first = _first_input(model, table)
    wild = {name: _wild(first, table[name]) for name in table.keys() & first.columns}
    ordinary, missing, spoilt = (
        _doubts(model, _begun_with(table, values), truth)
        for values in ({}, dict.fromkeys(wild, np.nan), wild)
    )
    for what, sizes in spoilt.items():
        clean = np.fmax(ordinary[what], missing[what])
        require(np.isfinite(sizes[np.isfinite(clean)]).all(), f"{what} stays null after a wild first reading")
        if (known := (clean > 0) & (sizes > 0)).sum() > 1:
            logs = np.log(sizes[known] / clean[known])
            require(
                logs.mean() - STANDARD_ERRORS * stats.sem(logs) <= math.log(WORSE),
                f"{what} is {math.exp(logs.mean()):.3g} times too large, long after a wild first reading",
            )
    return None if spoilt else "there is no band or truth to judge by"


def long_gap(model: Model) -> None:
    """No estimate explodes across missing readings, and the reading that ends them is no outlier."""
    table, truth = simulate(model, GAP_SERIES, GAP.stop + 20)
    for name in table.keys() & model.input_columns:
        table[name].reshape(-1, GAP_SERIES)[GAP] = np.nan
    result = Filter(model).run(table)
    readings = {"forecast": table[model.input_columns[0]]} if _forecasts_its_input(model, table) else {}
    for name, actual in (readings | truth).items():
        largest = np.nan_to_num(abs(result[name])).max()
        require(largest <= _furthest(actual), f"`{name}` explodes in a gap, to {largest:.3g}")
    if "residual" in model.output_columns:
        outliers = abs(result["residual"].reshape(-1, GAP_SERIES)[GAP.stop]) > 4
        require(outliers.mean() < 0.5, "the reading after a gap is an outlier: the band should have widened")


def quantised_ramp(model: Model) -> None:
    """A coarse sensor on a slow ramp stands still, and then moves by one tick. That is no storm of alerts.

    A ramp may break a model's law by itself, so alerts count only beyond those of a finer sensor.
    """
    rng, ramp = np.random.default_rng(0), np.arange(STAIRS * TREAD) / TREAD
    coarse = _alerts_on_ramp(model, np.round(rng.normal(ramp, 0.03)))
    if max(coarse.values(), default=0) > MOST_ALERTS:
        for kind, count in (coarse - _alerts_on_ramp(model, rng.normal(ramp, 12**-0.5))).items():
            require(count <= MOST_ALERTS, f"a ramp of {STAIRS} ticks raises `{kind}` {coarse[kind]} times")


def _alerts_on_ramp(model: Model, ticks: Array) -> Counter[str]:
    table, _ = simulate(model, 1, len(ticks))
    ramp = _flat(model, table)
    for name in table.keys() & _first_input(model, table).columns:
        changes = abs(np.diff(table[name][np.isfinite(table[name])]))
        ramp[name] += ticks * np.quantile(changes[changes > 0], 0.5, method="lower")
    return Counter(alert["type"] for alert in Filter(model).run(ramp).alerts if alert["state"] == "raised")


def _first_input(model: Model, table: Table) -> Input:
    return next(each for each in model.inputs() if table.keys() & each.columns)


def _forecasts_its_input(model: Model, table: Table) -> bool:
    first = model.inputs()[0]
    return "forecast" in model.output_columns and not first.scored_as and first.columns[0] in table


def _flat(model: Model, table: Table) -> Table:
    """One series, with each input held at its first value."""
    inputs = table.keys() & model.input_columns
    return table | {name: np.full_like(table[name], _first_value(table[name])) for name in inputs}


def _first_value(values: Array) -> float:
    return float(values[np.isfinite(values).argmax()])


def _wild(declared: Input, values: Array) -> float:
    """Far above all the values; for a positive input, in ratio too."""
    high = np.nanmax(values)
    return float((high + WILD * (high - np.nanmin(values))) * (2 if declared.positive else 1))


def _furthest(actual: Array) -> float:
    """Doubt about the logarithm of a rate or a volatility rightly takes its mean far above any true value."""
    low, size = np.nanmin(actual), np.nanmax(abs(actual))
    factor = max(EXPLOSION, min(size / low, EXPLOSION) ** LOG_RANGES if low > 0 else 0)
    return float(factor * size or math.inf)


def _begun_with(table: Table, values: dict[str, float]) -> Table:
    return table | {name: np.r_[np.full(SERIES, x), table[name][SERIES:]] for name, x in values.items()}


def _doubts(model: Model, table: Table, truth: Table) -> Table:
    """Each band and each error, as its median (series,) over the last quarter of the steps."""
    result, last = Filter(model).run(table), slice(-SERIES * STEPS // 4, None)  # a model may refuse the first
    banded = [name for name in model.output_columns if name in truth or name.startswith("forecast")]
    found = {f"`{sd}`": result[sd][last] for name in banded if (sd := f"{name}_sd") in model.output_columns}
    found |= {f"the error of `{name}`": abs(result[name][last] - x[last]) for name, x in truth.items()}
    medians = (np.ma.median(np.ma.masked_invalid(x.reshape(-1, SERIES)), axis=0) for x in found.values())
    return {what: each.filled(np.nan) for what, each in zip(found, medians, strict=True)}


CHECKS = (flat_then_spike, wild_first_reading, long_gap, quantised_ramp)
