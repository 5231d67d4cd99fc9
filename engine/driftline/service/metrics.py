"""Prometheus metrics. Keys and readings may be personal, so no label ever holds one."""

from collections.abc import Mapping

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from driftline.numerics.jit import Array
from driftline.service.histogram import ArrayHistogram

SURPRISE = "|`residual`|, or else `surprise`. Calibrated forecasts put 50%, 90% and 99% in the first buckets."
SURPRISE_BOUNDS = (0.674, 1.645, 2.576, 4)
SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


def surprises(outputs: Mapping[str, Array]) -> Array:
    """`residual` is standard normal in any calibrated model; `surprise` may be the largest of several."""
    return np.abs(outputs.get("residual", outputs.get("surprise", np.zeros(0))))


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.records_in = self._counter("records_in", "Input records whose outcome is committed.")
        self.records_out = self._counter("records_out", "Estimates committed.")
        self.rejected = self._counter("records_rejected", "Records sent to dead letters.", "reason")
        self.alerts = self._counter("alerts", "Alerts committed.", "type", "state")
        self.resets = self._counter("filter_resets", "Restarts of a key, for a breakdown or a lasting shift.")
        self.repeats = self._counter("records_same_time", "Accepted with the same time as their key's last.")
        self.expired = self._counter("keys_expired", "Keys forgotten for being idle.")
        self.interruptions = self._counter(
            "interruptions", "Times a partition was dropped after an error or fencing."
        )
        self.state_written = self._counter("state_written_bytes", "Snapshots and checkpoints committed.")
        self.kernel = self._histogram(
            "kernel_duration_seconds", "Time in the model and alert rules, per batch."
        )
        self.commits = self._histogram("commit_duration_seconds", "Time per commit.")
        self.restores = self._histogram("restore_duration_seconds", "Time to bring a partition live.")
        self.latency = self._per_record(
            "end_to_end_seconds", "From a record's Kafka timestamp to its commit.", SECONDS
        )
        self.surprise = self._per_record("filter_surprise", SURPRISE, SURPRISE_BOUNDS)
        self.ess = self._per_record(
            "filter_ess_ratio", "Effective sample size over particles.", (0.01, 0.1, 0.25, 0.5)
        )
        self.held = self._gauge("held_records", "Observations waiting in reorder windows.")
        self.keys = self._gauge("keys", "Keys held by this worker.")
        self.state = self._gauge("state_bytes", "Memory taken by their state.")
        self.partitions = self._gauge("partitions", "Partitions live on this worker.")
        self.ready = self._gauge("ready", "1 while the pipeline is connected and live.")
        self.lag = self._gauge(
            "lag_records",
            "Input not yet processed, for each live partition where that is known.",
            "partition",
        )

    def start(self, pipeline: str) -> None:
        """Publish zeros: a series that first appears with a count has no increase for an alert to see."""
        for metric in vars(self).values():
            if isinstance(metric, Counter | Histogram) and metric not in (self.rejected, self.alerts):
                metric.labels(pipeline)
            elif isinstance(metric, ArrayHistogram):
                metric.observe(pipeline, np.zeros(0))

    def _per_record(self, name: str, about: str, bounds: tuple[float, ...]) -> ArrayHistogram:
        self.registry.register(histogram := ArrayHistogram(name, about, bounds))
        return histogram

    def _counter(self, name: str, about: str, *labels: str) -> Counter:
        return Counter(name, about, ["pipeline", *labels], namespace="driftline", registry=self.registry)

    def _gauge(self, name: str, about: str, *labels: str) -> Gauge:
        return Gauge(name, about, ["pipeline", *labels], namespace="driftline", registry=self.registry)

    def _histogram(self, name: str, about: str) -> Histogram:
        return Histogram(
            name, about, ["pipeline"], namespace="driftline", registry=self.registry, buckets=SECONDS
        )
