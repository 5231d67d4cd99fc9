"""What is kept of one key for its picture."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from driftline.declare.chart import BAND_SDS
from driftline.numerics.jit import Array
from driftline.plotting.buckets import Buckets

MOST_EPISODES = 1000

Description = dict[str, Any]  # a panel or a series, from `describe_chart`
Columns = Mapping[str, Mapping[str, Array]]  # by source, then by name


@dataclass
class Episodes:
    """When one type of alert was up. Beyond a limit, the closest episodes are joined."""

    severity: str
    count: int = 0
    spans: list[list[float]] = field(default_factory=list)  # an open one ends at infinity

    def add(self, x: float, raised: bool) -> None:
        if raised:
            self.count += 1
            self.spans.append([x, np.inf])
        else:
            self.spans[-1][1] = x
        if len(self.spans) > MOST_EPISODES:
            starts, ends = np.array(self.spans).T
            breaks = np.sort(np.argsort(starts[1:] - ends[:-1])[MOST_EPISODES // 2 :])
            self.spans = np.column_stack([starts[np.r_[0, breaks + 1]], ends[np.r_[breaks, -1]]]).tolist()


class Track:
    """x is in microseconds since 1970 if `timed`, and otherwise in steps."""

    def __init__(self, panels: list[Description], timed: bool) -> None:
        self.panels, self.timed = panels, timed
        self._series = [series for panel in panels for series in panel["series"]]
        self.buckets = Buckets(3 * len(self._series))
        self.alerts: dict[str, Episodes] = {}

    def add(self, x: Array, columns: Columns) -> None:
        parts = [part for series in self._series for part in _with_band(series, columns)]
        self.buckets.add(x, np.column_stack(parts))

    def values(self, series: Description) -> tuple[Array, Array, Array]:
        """By bucket: the mean, and the extremes of the band or else of the values themselves."""
        at, buckets = 3 * self._series.index(series), self.buckets
        return buckets.mean[:, at], buckets.low[:, at + 1], buckets.high[:, at + 2]


def _with_band(series: Description, columns: Columns) -> tuple[Array, Array, Array]:
    value, outputs = columns[series["source"]][series["column"]], columns["output"]
    if series["low"]:
        return value, outputs[series["low"]], outputs[series["high"]]
    margin = BAND_SDS * outputs[series["sd"]] if series["sd"] else 0
    return value, value - margin, value + margin
