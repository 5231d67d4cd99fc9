"""Choosing, as a run goes by, the keys and the stretch of time to draw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np

from driftline.declare import Model
from driftline.declare.chart import describe_chart
from driftline.declare.stepping import NO_TIME
from driftline.errors import ConfigError
from driftline.formats.times import parse_time
from driftline.numerics.jit import Array
from driftline.offline.smooth import Smoothed
from driftline.plotting.track import Columns, Episodes, Track
from driftline.runtime.alerts.alerter import Alert
from driftline.runtime.processing.pipeline import Results

USUAL_KEYS = 3
MOST_KEYS = 12
NAMED_KEYS = 10
BATCH_ROWS = 2**16


@dataclass(frozen=True)
class Span:
    """FROM..TO, of which either may be left out. "1990" is a year for a key with times, and else a step."""

    text: str = ".."
    zone: tzinfo = UTC

    def __post_init__(self) -> None:
        ends = self.text.split("..")
        if len(ends) != 2 or any(math.isnan(self._end(end, not end.isdecimal(), 0)) for end in ends):
            raise ConfigError(
                f"--plot-span takes times or steps, as 2024-03-01..2024-03-03 or 500.., not {self.text!r}"
            )

    def bounds(self, timed: bool) -> tuple[float, float]:
        start, end = self.text.split("..")
        return self._end(start, timed, -math.inf), self._end(end, timed, math.inf)

    def _end(self, text: str, timed: bool, default: float) -> float:
        try:
            return default if not text else parse_time(text, self.zone) if timed else int(text)
        except ValueError:
            return math.nan


class Recording:
    """Follows the `wanted` keys, or else the first few."""

    def __init__(self, model: Model, wanted: Sequence[str], span: Span) -> None:
        if len(set(wanted)) > MOST_KEYS:
            raise ConfigError(f"--plot-key: one picture holds at most {MOST_KEYS} keys")
        self.model, self.wanted, self.span = model, list(dict.fromkeys(wanted)), span
        self._panels = describe_chart(model)
        self.tracks: dict[str, Track] = {}
        self.key_count, self.first_keys = 0, list[str]()

    def add_filtered(self, results: Results) -> None:
        estimates, keys = results.estimates, np.array(results.estimates.keys, object)
        self._meet(keys[estimates.steps == 0].tolist())
        for key in set(estimates.keys).intersection(self.wanted or self.first_keys[:USUAL_KEYS]):
            rows = np.flatnonzero(keys == np.array(key, object))
            inputs = dict(zip(self.model.input_columns, results.readings[rows].T, strict=True))
            outputs = dict(zip(self.model.output_columns, estimates.values[rows].T, strict=True))
            self._add(key, estimates.times[rows], estimates.steps[rows], {"input": inputs, "output": outputs})
        for alert in results.alerts:
            if alert["key"] in self.tracks:
                self._add_alert(self.tracks[alert["key"]], alert)

    def add_smoothed(self, smoothed: Smoothed) -> None:
        series = smoothed.series
        self._meet([series.key])
        if series.key in (self.wanted or self.first_keys[:USUAL_KEYS]):
            self._panels = describe_chart(self.model, smoothed.columns)
            whole = {"input": series.readings(self.model), "output": smoothed.columns}
            for start in range(0, len(series), BATCH_ROWS):
                rows = np.arange(start, min(start + BATCH_ROWS, len(series)))
                self._add(series.key, series.times[rows], rows, _rows_of(whole, rows))

    def chosen(self) -> dict[str, Track]:
        """In the order asked for, or met."""
        followed = {key: self.tracks[key] for key in self.wanted or self.first_keys if key in self.tracks}
        return {key: track for key, track in followed.items() if len(track.buckets.rows)}

    def _meet(self, keys: list[str]) -> None:
        self.key_count += len(keys)
        self.first_keys = list(dict.fromkeys(self.first_keys + keys))[:NAMED_KEYS]

    def _add(self, key: str, times: Array, steps: Array, columns: Columns) -> None:
        if key not in self.tracks:
            self.tracks[key] = Track(self._panels, timed=bool(times[0] != NO_TIME))
        track = self.tracks[key]
        x, (start, end) = (times if track.timed else steps).astype(float), self.span.bounds(track.timed)
        if (kept := (x >= start) & (x <= end) & (x != NO_TIME)).any():
            track.add(x[kept], _rows_of(columns, kept))

    def _add_alert(self, track: Track, alert: Alert) -> None:
        """One from before the span is kept for as long as it is still raised."""
        if isinstance(alert["time"], str) != track.timed:
            return
        x, raised = parse_time(alert["time"]) if track.timed else alert["time"], alert["state"] == "raised"
        start, end = self.span.bounds(track.timed)
        if x < start and not raised:
            track.alerts.pop(alert["type"], None)
        elif x <= end and (raised or alert["type"] in track.alerts):
            track.alerts.setdefault(alert["type"], Episodes(alert["severity"])).add(x, raised)


def _rows_of(columns: Columns, rows: Array) -> Columns:
    return {source: {name: values[rows] for name, values in each.items()} for source, each in columns.items()}
