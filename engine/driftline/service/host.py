"""The daemon's side of the connector interface: turns what a pipeline does into metrics and logs."""

import asyncio
import collections
import contextlib
import time

import numpy as np
import structlog

from driftline.formats.records import REASONS
from driftline.runtime.alerts.alerter import SILENT
from driftline.runtime.config.plan import Plan
from driftline.runtime.inbox import Inbox
from driftline.runtime.processing.outputs import TaskOutput
from driftline.runtime.processing.pipeline import BatchResult
from driftline.runtime.processing.task import Task
from driftline.runtime.state.table import StateTable
from driftline.service.metrics import Metrics, surprises
from driftline.service.rate import Rate
from driftline.service.recent_estimates import RecentEstimates

WARN_EVERY_SECONDS = 60


class PipelineHost:
    """One pipeline's live partitions and counters. Its connector reports here, and the HTTP API reads."""

    def __init__(self, plan: Plan, metrics: Metrics, stopping: asyncio.Event) -> None:
        self.name = name = plan.config.name
        self.stopping = stopping
        self.log = structlog.get_logger("driftline").bind(pipeline=name)
        self.ready = False
        self.records = 0
        self.model = plan.model
        self.rate = Rate()
        self.recent = RecentEstimates()
        self.partition_count: int | None = None
        self.lags: dict[int, int | None] = {}
        self.inbox: Inbox | None = None
        self.posts = 0  # HTTP posts in flight
        self._metrics = metrics
        self._tasks: dict[int, Task] = {}
        self._warned_at: dict[object, float] = {}
        metrics.ready.labels(name).set_function(lambda: self.ready)
        metrics.partitions.labels(name).set_function(lambda: len(self._tasks))
        metrics.keys.labels(name).set_function(lambda: sum(len(table) for table in self._tables()))
        metrics.state.labels(name).set_function(lambda: sum(len(t) * t.row_bytes for t in self._tables()))
        metrics.held.labels(name).set_function(
            lambda: sum(len(h) for t in self._tables() for h in list(t.held.values()))
        )
        metrics.start(name)
        for reason in REASONS:
            metrics.rejected.labels(name, reason)
        for alert_type in (*plan.rules, SILENT):
            for state in ("raised", "cleared"):
                metrics.alerts.labels(name, alert_type, state)

    def partitions(self) -> list[tuple[int, Task]]:
        return sorted(self._tasks.copy().items())

    def _tables(self) -> list[StateTable]:
        return [task.pipeline.table for _, task in self.partitions()]

    def opened(self, partition: int, task: Task, seconds: float) -> None:
        self._tasks[partition] = task
        self._metrics.restores.labels(self.name).observe(seconds)
        self.log.info(
            "partition live", partition=partition, keys=len(task.pipeline.table), seconds=round(seconds, 3)
        )

    def closed(self, partition: int) -> None:
        if task := self._tasks.pop(partition, None):
            self.recent.forget(task.pipeline.table.rows)
        self.behind(partition, None)

    def interrupted(self, partition: int, why: str) -> None:
        self._metrics.interruptions.labels(self.name).inc()
        self._warn(
            (partition, why), "partition interrupted; it will be restored", partition=partition, error=why
        )

    def behind(self, partition: int, records: int | None) -> None:
        self.lags[partition] = records
        if records is not None:
            self._metrics.lag.labels(self.name, str(partition)).set(records)
        else:
            with contextlib.suppress(KeyError):
                self._metrics.lag.remove(self.name, str(partition))

    def committed(self, outputs: list[TaskOutput], state_bytes: int, seconds: float) -> None:
        metrics, name = self._metrics, self.name
        metrics.commits.labels(name).observe(seconds)
        metrics.state_written.labels(name).inc(state_bytes)
        for each in outputs:
            self.records += each.records
            self.rate.add(each.records)
            metrics.records_in.labels(name).inc(each.records)
            metrics.records_out.labels(name).inc(len(each.estimates.keys))
            metrics.expired.labels(name).inc(each.expired)
            metrics.latency.observe(
                name, np.maximum(time.time() - np.array(each.timestamps, float) / 1000, 0)
            )
            for results in each.results:
                self._note_health(results)
                if self.recent:
                    self.recent.extend(results)
            metrics.kernel.labels(name).observe(each.kernel_seconds)
            for alert in each.alert_maps:
                metrics.alerts.labels(name, alert["type"], alert["state"]).inc()
            for reason, count in collections.Counter(
                letter.problem.reason for letter in each.dead_letters
            ).items():
                metrics.rejected.labels(name, reason).inc(count)
                self._warn(reason, "records rejected; the dead letters say why", reason=reason, records=count)

    def _note_health(self, results: BatchResult) -> None:
        metrics, model = self._metrics, results.estimates.model
        metrics.resets.labels(self.name).inc(results.resets)
        metrics.repeats.labels(self.name).inc(results.repeats)
        columns = dict(zip(model.output_columns, results.estimates.values.T, strict=True))
        metrics.surprise.observe(self.name, surprises(columns))
        if "ess" in columns and (particles := getattr(model, "particles", None)):
            metrics.ess.observe(self.name, columns["ess"] / particles)

    def _warn(self, about: object, event: str, **details: object) -> None:
        """At most once a minute for the same thing; the metrics count every time."""
        now = time.monotonic()
        self._warned_at = {name: at for name, at in self._warned_at.items() if now - at < WARN_EVERY_SECONDS}
        if about not in self._warned_at:
            self._warned_at[about] = now
            self.log.warning(event, **details)
