"""A Prometheus histogram that takes a whole array at once, for values observed per record."""

import threading
from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from driftline.numerics.jit import Array


class ArrayHistogram(Collector):
    def __init__(self, name: str, about: str, bounds: Sequence[float]) -> None:
        self._name, self._about, self._bounds = f"driftline_{name}", about, np.array([*bounds, np.inf])
        self._totals: dict[str, tuple[Array, float]] = {}
        self._lock = threading.Lock()

    def observe(self, pipeline: str, values: Array) -> None:
        values = values[np.isfinite(values)]
        counts = np.bincount(np.searchsorted(self._bounds, values), minlength=len(self._bounds))
        with self._lock:
            before, total = self._totals.get(pipeline, (0, 0.0))
            self._totals[pipeline] = before + counts, total + float(values.sum())

    def collect(self) -> Iterator[HistogramMetricFamily]:
        family = HistogramMetricFamily(self._name, self._about, labels=["pipeline"])
        with self._lock:
            for pipeline, (counts, total) in self._totals.items():
                buckets = zip(map(floatToGoString, self._bounds), counts.cumsum().tolist(), strict=True)
                family.add_metric([pipeline], list(buckets), total)
        yield family
