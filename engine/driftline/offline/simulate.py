"""Simulated feeds from a model's own simulator, as the messages a producer would send."""

import math
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from driftline.declare import Model
from driftline.formats.times import EARLIEST, format_time, parse_time
from driftline.settings import microseconds

START = parse_time("2000-01-01")
LATEST_END = parse_time("2025-01-01")  # a long feed starts earlier, since the daemon refuses future times


def simulated_messages(
    model: Model, keys: Sequence[str], steps: int, seed: int = 0, spacing: timedelta = timedelta(minutes=1)
) -> Iterator[dict[str, Any]]:
    """Maps of key, time and inputs, in time order. The model's `step`, if set, overrides `spacing`."""
    rng = np.random.default_rng(seed)
    series = {key: model.simulate(steps, rng).readings for key in keys}
    interval = microseconds(model.step or spacing)
    start = max(min(START, LATEST_END - steps * interval), EARLIEST)
    for step in range(steps):
        time = format_time(start + step * interval)
        for key, readings in series.items():
            values = {name: float(column[step]) for name, column in readings.items()}
            yield {"key": key, "time": time} | {
                name: None if math.isnan(x) else x for name, x in values.items()
            }
