"""Four feeds that real sensors give and simulators do not. Every array here is (steps, series).

Each is made from the model's own simulation, so its sizes suit the model. Only the first input is spoilt.
"""

from collections import Counter

import numpy as np

from driftline.api import Filter, Result
from driftline.declare import Input, Model
from driftline.numerics.jit import Array
from driftline.testing.contract import require
from driftline.testing.feeds import Table, simulate

SERIES, STEPS = 8, 400
WILD = 20  # ranges of the ordinary readings
WORSE = 1.5  # times the band or the error of the clean feed
GAP, GAP_SERIES = slice(15, 215), 24  # early, while what is learned is still poor
EXPLOSION = 100  # ranges of the truth
STAIRS, TREAD, MOST_ALERTS = 20, 50, 3


def flat_then_spike(model: Model) -> str | None:
    """A feed that has never moved gives no scale, and yet a spike must raise the alert for outliers."""
    if not (kinds := [name for name, rule in model.alerts().items() if rule.output == "surprise"]):
        return "no alert watches `surprise`"
    table, _ = simulate(model, 1, STEPS)
    flat, first = _flat(model, table), _first_input(model, table)
    for name in table.keys() & first.columns:
        flat[name][-1] = _wild(first, table[name])
    states = {alert["type"]: alert["state"] for alert in Filter(model).run(flat).alerts}
    for kind in kinds:
        require(states.get(kind) == "raised", f"a spike after {STEPS - 1} equal readings raises no `{kind}`")
    return None


def wild_first_reading(model: Model) -> str | None:
    """Bands and errors come back to what they are when that reading is missing."""
    table, truth = simulate(model, SERIES, STEPS)
    first, results = _first_input(model, table), []
    wild = {name: _wild(first, table[name]) for name in table.keys() & first.columns}
    for values in (dict.fromkeys(wild, np.nan), wild):
        for name, value in values.items():
            table[name][:SERIES] = value
        results.append(_doubts(Filter(model).run(table), truth))
    for what, clean in results[0].items():
        spoilt = results[1][what]
        require(
            spoilt <= WORSE * clean or np.isnan(clean),
            f"{what} is still {spoilt:.3g}, not {clean:.3g}, {STEPS * 3 // 4} readings after a wild first one",
        )
    return None if results[0] else "there is no band or truth to judge by"


def long_gap(model: Model) -> None:
    """No estimate explodes across missing readings, and the reading that ends them is no outlier."""
    table, truth = simulate(model, GAP_SERIES, GAP.stop + 20)
    for name in table.keys() & model.input_columns:
        table[name].reshape(-1, GAP_SERIES)[GAP] = np.nan
    result = Filter(model).run(table)
    readings = {"forecast": table[model.input_columns[0]]} if _forecasts_its_input(model, table) else {}
    for name, actual in (readings | truth).items():
        size = np.nanmax(abs(actual))
        far = abs(result[name]) > EXPLOSION * size
        require(not (size and far.any()), f"`{name}` explodes in a gap, to {np.nanmax(abs(result[name])):.3g}")
    if "residual" in model.output_columns:
        outliers = abs(result["residual"].reshape(-1, GAP_SERIES)[GAP.stop]) > 4
        require(outliers.mean() < 0.5, "the reading after a gap is an outlier: the band should have widened")


def quantised_ramp(model: Model) -> None:
    """A coarse sensor on a slow ramp stands still, and then moves by one tick. That is no storm of alerts."""
    table, _ = simulate(model, 1, STAIRS * TREAD)
    ramp = _flat(model, table)
    stairs = np.round(np.random.default_rng(0).normal(np.arange(STAIRS * TREAD) / TREAD, 0.03))
    for name in table.keys() & _first_input(model, table).columns:
        changes = abs(np.diff(table[name][np.isfinite(table[name])]))
        ramp[name] += stairs * np.quantile(changes[changes > 0], 0.5, method="lower")
    raised = Counter(alert["type"] for alert in Filter(model).run(ramp).alerts if alert["state"] == "raised")
    for kind, count in raised.items():
        require(count <= MOST_ALERTS, f"a ramp of {STAIRS} ticks raises `{kind}` {count} times")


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


def _doubts(result: Result, truth: Table) -> dict[str, float]:
    """The median of each deviation and of each error, over the last quarter of the steps."""
    found = {f"`{name}`": result[name] for name in result.estimates if name.endswith("_sd")}
    found |= {f"the error of `{name}`": abs(result[name] - actual) for name, actual in truth.items()}
    last = {what: values[-SERIES * STEPS // 4 :] for what, values in found.items()}
    return {what: float(np.nanmedian(x)) if np.isfinite(x).any() else np.nan for what, x in last.items()}


CHECKS = (flat_then_spike, wild_first_reading, long_gap, quantised_ramp)
