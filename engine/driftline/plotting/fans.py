"""What is kept of a forecast for its picture: each key's recent readings, and the fan that follows."""

import math
from collections.abc import Sequence

import numpy as np

from driftline.declare import Model
from driftline.declare.stepping import NO_TIME
from driftline.formats.wire.encode import EstimateBatch
from driftline.numerics.jit import Array
from driftline.plotting.recording import NAMED_KEYS, USUAL_KEYS, Recording, Span
from driftline.plotting.track import Description, Track
from driftline.runtime.alerts.alerter import Alert
from driftline.runtime.forecasting.paths import Path

MOST_TARGETS = 4
HORIZONS_BACK, FEWEST_READINGS = 4, 60  # how much history to draw, unless a span is given


class Fans(Recording):
    def __init__(self, model: Model, wanted: Sequence[str], span: Span) -> None:
        super().__init__(model, wanted, span)
        self._histories: dict[str, list[Array]] = {}  # in pieces, each (n, 2 + targets): time, step, values

    def add(self, estimates: EstimateBatch, readings: Array, alerts: Sequence[Alert] = ()) -> None:
        """The past of a target is its readings; or the model's estimates, if it is no input."""
        columns = dict(zip(self.model.output_columns, estimates.values.T, strict=True))
        columns |= dict(zip(self.model.input_columns, readings.T, strict=True))
        values = (columns.get(target.name, columns[target.output]) for target in self.model.targets())
        table, keys = (
            np.column_stack([estimates.times, estimates.steps, *values]),
            np.array(estimates.keys, object),
        )
        for key in dict.fromkeys(estimates.keys):
            among_first = key in self._histories or len(self._histories) < NAMED_KEYS
            if key in self.wanted if self.wanted else among_first:
                self._histories.setdefault(key, []).append(table[keys == np.array(key, object)])

    def add_path(self, path: Path, interval: float) -> None:
        self.key_count += 1
        self.first_keys = [*self.first_keys, path.key][:NAMED_KEYS]
        if path.key not in self._histories or path.key not in (self.wanted or self.first_keys[:USUAL_KEYS]):
            return
        history, timed = np.vstack(self._histories[path.key]), bool(path.times[0] != NO_TIME)
        x = np.r_[history[:, 0], path.times] if timed else np.r_[history[:, 1], path.steps]
        start, end = self.span.bounds(timed)
        kept = (x >= start) & (x <= end) & (x != NO_TIME)
        if self.span.text == "..":
            kept[: max(len(history) - max(HORIZONS_BACK * len(path.times), FEWEST_READINGS), 0)] = False
        before, after = np.full(len(history), math.nan), np.full(len(path.times), math.nan)
        columns, panels = {}, []
        for j in np.flatnonzero(np.isfinite(path.bands).any(axis=(0, 2)))[:MOST_TARGETS]:
            name = self.model.targets()[j].name
            columns[name] = np.r_[history[:, 2 + j], after][kept]
            for suffix, values in zip(("", "_lo", "_hi"), path.bands[:, j].T, strict=True):
                columns[f"{name} forecast{suffix}"] = np.r_[before, values][kept]
            panels.append(_panel(name, interval))
        self.tracks[path.key] = Track(panels, timed)
        if kept.any():
            self.tracks[path.key].add(x[kept], {"output": columns})


def _panel(name: str, interval: float) -> Description:
    """As `describe_chart` gives one."""
    plain = dict.fromkeys(("sd", "low", "high", "ahead_seconds")) | {"source": "output", "ahead_steps": 0}
    band = {"low": f"{name} forecast_lo", "high": f"{name} forecast_hi", "interval": interval}
    series = [
        plain | {"role": "reading", "column": name},
        plain | band | {"role": "estimate", "column": f"{name} forecast"},
    ]
    return {"title": name, "unit": "", "scale": "linear", "guides": [], "series": series}
