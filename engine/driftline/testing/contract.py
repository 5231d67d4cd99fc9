"""What the runtime relies on: a complete declaration, determinism, and recovery from a bad feed."""

import contextlib
import json

import numpy as np

from driftline.api import Filter, Result
from driftline.declare import Model
from driftline.errors import InputError
from driftline.numerics.jit import Array
from driftline.testing.feeds import Table, outputs_of, rows_of, simulate

KEYS, STEPS = 4, 150
RECOVERY_STEPS = 300  # long enough for a key to notice a wrong scale, restart and warm up again
MESSAGE_FIELDS = {"key", "time", "id", "episode", "type", "state", "severity", "message", "threshold"}


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def declaration(model: Model) -> None:
    outputs = model.output_columns
    for name in outputs:
        require(outputs.count(name) == 1 and name not in MESSAGE_FIELDS, f"the name {name!r} is taken")
    for name, field in type(model).model_fields.items():
        require(field.description, f"the setting {name!r} has no description")
    for name, rule in model.alerts().items():
        require({rule.output, *rule.include} <= set(outputs), f"the alert {name!r} names an unknown output")


def restarts(model: Model, cuts: tuple[int, ...] = (1, 6, 7, 90, 333, 334)) -> None:
    """Cutting the feed and restoring a snapshot changes nothing. So no estimate uses a later reading."""
    table, _ = simulate(model, KEYS, STEPS)
    median = float(np.nanmedian(Filter(model).run(table)["loglik"]))
    require(np.isfinite(median), "no reading is given a `loglik`")
    rules = {"frequent": {"output": "loglik", "below": median, "warmup": 3}}  # for alerts to compare
    whole, parts, snapshot = Filter(model, rules=rules).run(table), [], Filter(model).snapshot()
    for rows in np.split(np.arange(KEYS * STEPS), sorted(cuts)):
        live = Filter(model, rules=rules)
        live.restore(snapshot)
        require(live.snapshot() == snapshot, "a snapshot changes by being restored")
        parts.append(live.run(rows_of(table, rows)))
        snapshot = live.snapshot()
    _require_equal(model, outputs_of(*parts), outputs_of(whole), "after a restart")
    require(
        [alert for part in parts for alert in part.alerts] == whole.alerts, "alerts differ after a restart"
    )


def independent_keys(model: Model) -> None:
    table, _ = simulate(model, KEYS, STEPS)
    together, own = outputs_of(Filter(model, threads=1).run(table)), table["key"] == "k2"
    _require_equal(
        model, outputs_of(Filter(model).run(rows_of(table, own))), together[own], "beside other keys"
    )
    _require_equal(model, outputs_of(Filter(model, threads=3).run(table)), together, "on several threads")


def missing_readings(model: Model) -> None:
    gaps = [0, 1, 60, 61, 62, 100]
    table, truth = _spoilt(model, gaps, np.nan)
    result = Filter(model).run(table)
    require(not result.rejected, "a missing reading is refused")
    require(np.isnan(result["loglik"][gaps]).all(), "a missing reading is given a `loglik`")
    for name in truth:
        require(np.isfinite(result[name][60:]).all(), f"`{name}` is null at or after a missing reading")
    _require_recovery(result, truth, "missing readings")


def extreme_readings(model: Model) -> None:
    for extreme in (1e100, -1e100, 1e9, 1e-300, 0.0):
        (table, truth), live = _spoilt(model, [2, 50, 70, 71, 72, 73], extreme), Filter(model)
        live.run(rows_of(table, slice(50)))
        with contextlib.suppress(InputError):  # a model may refuse it
            estimate = live.update(**{name: column[50] for name, column in table.items()})
            for each in (estimate, *estimate.alerts):
                require(json.loads(json.dumps(each), parse_constant=str) == each, f"{each} is not valid JSON")
        _require_recovery(live.run(rows_of(table, slice(51, None))), truth, f"readings of {extreme:g}")


def uneven_times(model: Model) -> None:
    table, _ = simulate(model, 1, RECOVERY_STEPS)
    table["time"][40:45] = table["time"][40]
    table["time"][80:] += np.timedelta64(300 * 365, "D")
    result = Filter(model).run(table)
    require(all(40 < each.row < 45 for each in result.rejected), "a reading at a new time is refused")
    _require_recovery(result, {}, "repeated times and a gap of centuries")


def _spoilt(model: Model, rows: list[int], value: float) -> tuple[Table, Table]:
    table, truth = simulate(model, 1, RECOVERY_STEPS)
    for name in table.keys() & model.input_columns:
        table[name][rows] = value
    return table, truth


def _require_equal(model: Model, ours: Array, expected: Array, when: str) -> None:
    same = np.isclose(ours, expected, rtol=0, atol=0, equal_nan=True).all(axis=0)
    name = model.output_columns[same.argmin()]
    require(same.all(), f"`{name}` differs {when}; keep in `state` all that a later step reads")


def _require_recovery(result: Result, truth: Table, trouble: str) -> None:
    for name in ("loglik", *truth):
        require(np.isfinite(result[name][-30:]).mean() > 0.9, f"`{name}` stays null after {trouble}")


CHECKS = (declaration, restarts, independent_keys, missing_readings, extreme_readings, uneven_times)
