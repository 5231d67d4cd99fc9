"""What is kept of a forecast for its picture: each key's recent readings, and the fan that follows."""

import math

import numpy as np

from driftline.declare.stepping import NO_TIME
from driftline.offline.series import Series
from driftline.plotting.recording import NAMED_KEYS, USUAL_KEYS, Recording
from driftline.plotting.track import Description, Track
from driftline.runtime.forecasting.paths import Path

MOST_TARGETS = 4
HORIZONS_BACK, FEWEST_READINGS = 4, 60  # how much history to draw, unless a span is given


class Fans(Recording):
    def add_path(self, history: Series, path: Path, interval: float) -> None:
        self.key_count += 1
        self.first_keys = [*self.first_keys, path.key][:NAMED_KEYS]
        if path.key not in (self.wanted or self.first_keys[:USUAL_KEYS]):
            return
        timed, past = bool(path.times[0] != NO_TIME), len(history)
        x = np.r_[history.times, path.times] if timed else np.r_[np.arange(past), path.steps]
        start, end = self.span.bounds(timed)
        kept = (x >= start) & (x <= end) & (x != NO_TIME)
        if self.span.text == "..":
            kept[: max(past - max(HORIZONS_BACK * len(path.times), FEWEST_READINGS), 0)] = False
        drawn = np.flatnonzero(np.isfinite(path.bands).any(axis=(0, 2)))[:MOST_TARGETS]
        readings, columns, panels = history.readings(self.model), {}, []
        for j in drawn:
            name = self.model.targets()[j].name
            before, after = np.full(past, math.nan), np.full(len(path.times), math.nan)
            columns[name] = np.r_[readings.get(name, before), after][kept]
            for suffix, values in zip(("", "_lo", "_hi"), path.bands[:, j].T, strict=True):
                columns[f"{name} forecast{suffix}"] = np.r_[before, values][kept]
            panels.append(_panel(name, interval))
        self.tracks[path.key] = Track(panels, timed)
        if kept.any():
            self.tracks[path.key].add(x[kept].astype(float), {"output": columns})


def _panel(name: str, interval: float) -> Description:
    """As `describe_chart` gives one."""
    plain = dict.fromkeys(("sd", "low", "high", "ahead_seconds")) | {"source": "output", "ahead_steps": 0}
    band = {"low": f"{name} forecast_lo", "high": f"{name} forecast_hi", "interval": interval}
    series = [
        plain | {"role": "reading", "column": name},
        plain | band | {"role": "estimate", "column": f"{name} forecast"},
    ]
    return {"title": name, "unit": "", "scale": "linear", "guides": [], "series": series}
