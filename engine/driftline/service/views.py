"""Read-only queries of a partition's estimates and alerts. Call them through the task's read barrier."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from driftline.declare.stepping import NO_TIME
from driftline.formats.times import format_time
from driftline.formats.wire.encode import EstimateBatch
from driftline.numerics.jit import Array
from driftline.runtime.alerts.alerter import SILENT
from driftline.runtime.processing.pipeline import Pipeline

SEVERITIES = ("critical", "warning", "info")


class Ranked(NamedTuple):
    rank: tuple[int, int]  # the most severe first, and then the newest
    alert: dict[str, Any]


def current_estimate(pipeline: Pipeline, row: int) -> dict[str, Any] | None:
    table = pipeline.table
    if not table.has_estimate([row])[0]:
        return None
    last = table.latest[[row]]
    return EstimateBatch(
        pipeline.model, [table.keys[row]], last["time"], last["steps"] - 1, last["values"]
    ).rows()[0]


def active_alerts(pipeline: Pipeline, limit: int, row: int | None = None) -> tuple[int, list[Ranked]]:
    """How many are raised, on one row or on all, and the `limit` newest of each type."""
    table, total, found = pipeline.table, 0, []
    span = slice(0, len(table.keys)) if row is None else slice(row, row + 1)
    for name, severity, raised, steps, clocks in _episodes(pipeline):
        rows = np.flatnonzero(raised[span]) + span.start
        total += len(rows)
        if len(rows) > limit:
            rows = rows[np.argpartition(clocks[rows], -limit)[-limit:]]
        for each in rows.tolist():
            step, clock = int(steps[each]), int(clocks[each])
            since = step if name != SILENT and table.heads["time"][each] == NO_TIME else format_time(clock)
            raising = pipeline.alerter.envelope(table.keys[each], name, (step, clock), True, since)
            alert = {field: raising[field] for field in ("episode", "key", "time", "type")}
            found.append(Ranked((SEVERITIES.index(severity), -clock), alert | {"severity": severity}))
    return total, found


def in_order(found: list[Ranked]) -> list[dict[str, Any]]:
    return [each.alert for each in sorted(found, key=lambda each: each.rank)]


def _episodes(pipeline: Pipeline) -> Iterator[tuple[str, str, Array, Array, Array]]:
    """Each alert type and its severity, and by row: whether it is raised, and at what step and clock."""
    for column, (name, rule) in enumerate(pipeline.rules.items()):
        latches = pipeline.table.latches[:, column]
        yield name, rule.severity, latches["raised"], latches["changed_step"], latches["changed_clock"]
    since = pipeline.table.marks["silent_since"]
    yield SILENT, "warning", since, np.broadcast_to(0, since.shape), since
