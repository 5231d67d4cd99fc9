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
from driftline.formats.wire.encode import EstimateBatch
from driftline.numerics.jit import Array
from driftline.plotting.track import Episodes, Track
from driftline.runtime.alerts.alerter import Alert

USUAL_KEYS = 3
MOST_KEYS = 12
NAMED_KEYS = 10


@dataclass(frozen=True)
class Span:
    """FROM..TO, of which either may be left out. "1990" is a year for a key with times, and else a step."""

    text: str = ".."
    zone: tzinfo = UTC
    flag: str = "--plot-span"

    def __post_init__(self) -> None:
        ends = self.text.split("..")
        if len(ends) != 2 or any(math.isnan(self._end(end, not end.isdecimal(), 0)) for end in ends):
            raise ConfigError(
                f"{self.flag} takes times or steps, as 2024-03-01..2024-03-03 or 500.., not {self.text!r}"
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
        self.tracks: dict[str, Track] = {}
        self.key_count, self.first_keys = 0, list[str]()

    def add(self, estimates: EstimateBatch, readings: Array, alerts: Sequence[Alert] = ()) -> None:
        """The next batch of a run, filtered or smoothed. `readings` is (n, inputs)."""
        keys = np.array(estimates.keys, object)
        new = keys[estimates.steps == 0].tolist()
        self.key_count += len(new)
        self.first_keys = list(dict.fromkeys(self.first_keys + new))[:NAMED_KEYS]
        for key in set(estimates.keys).intersection(self.wanted or self.first_keys[:USUAL_KEYS]):
            self._add_rows(key, np.flatnonzero(keys == np.array(key, object)), estimates, readings)
        for alert in alerts:
            if alert["key"] in self.tracks:
                self._add_alert(self.tracks[alert["key"]], alert)

    def chosen(self) -> dict[str, Track]:
        """In the order asked for, or met."""
        followed = {key: self.tracks[key] for key in self.wanted or self.first_keys if key in self.tracks}
        return {key: track for key, track in followed.items() if len(track.buckets.rows)}

    def _add_rows(self, key: str, rows: Array, estimates: EstimateBatch, readings: Array) -> None:
        names = estimates.names[2:]
        if key not in self.tracks:
            timed = bool(estimates.times[rows[0]] != NO_TIME)
            self.tracks[key] = Track(describe_chart(self.model, names), timed)
        track = self.tracks[key]
        start, end = self.span.bounds(track.timed)
        x = (estimates.times if track.timed else estimates.steps)[rows].astype(float)
        if (kept := (x >= start) & (x <= end) & (x != NO_TIME)).any():
            inputs = dict(zip(self.model.input_columns, readings[rows[kept]].T, strict=True))
            outputs = dict(zip(names, estimates.values[rows[kept]].T, strict=True))
            track.add(x[kept], {"input": inputs, "output": outputs})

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
