"""What is kept of one key for its picture."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from driftline.declare.chart import BAND_SDS
from driftline.numerics.jit import Array
from driftline.plotting.buckets import Buckets

MOST_EPISODES = 1000
GAP_SPACINGS = 5  # a weekend in daily data is no gap
DAY = 86_400e6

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

    def present(self, panel: Description) -> list[Description]:
        """The panel's series that have any value."""
        return [series for series in panel["series"] if np.isfinite(self.values(series)[0]).any()]

    def on_axis(self, x: Any) -> Any:
        """matplotlib counts days since 1970."""
        return x / DAY if self.timed else x

    def positions(self, series: Description) -> Array:
        """The x of each bucket. A forecast is drawn at the time that it is about."""
        x, steps = (self.buckets.start + self.buckets.end) / 2, series["ahead_steps"]
        if not self.timed:
            return x + steps
        if series["ahead_seconds"] is not None:
            return x + series["ahead_seconds"] * 1e6
        row = np.cumsum(self.buckets.rows) - self.buckets.rows / 2
        spacing = np.median(np.diff(x) / np.diff(row)) if len(x) > 1 else 0
        return np.interp(row + steps, row, x) + spacing * np.maximum(row + steps - row[-1], 0)

    def with_gaps(self, *columns: Array) -> list[Array]:
        """With a NaN before each bucket that follows a silence, which no line should cross."""
        start, end = self.buckets.start, self.buckets.end
        spacings = np.diff(start)
        usual = np.median(spacings[spacings > 0]) if spacings.any() else 0
        silent = start[1:] - end[:-1] > max(GAP_SPACINGS * usual, (end[-1] - start[0]) / 300)
        return [np.insert(each, np.flatnonzero(silent) + 1, np.nan) for each in columns]


def _with_band(series: Description, columns: Columns) -> tuple[Array, Array, Array]:
    value, outputs = columns[series["source"]][series["column"]], columns["output"]
    if series["low"]:
        return value, outputs[series["low"]], outputs[series["high"]]
    margin = BAND_SDS * outputs[series["sd"]] if series["sd"] else 0
    return value, value - margin, value + margin
