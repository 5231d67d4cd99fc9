"""Simulated feeds from a model's own simulator, as the messages a producer would send."""

import itertools
import math
import threading
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from driftline.declare import Model
from driftline.formats.times import EARLIEST, format_time, parse_time
from driftline.settings import microseconds

START = parse_time("2000-01-01")
LATEST_END = parse_time("2025-01-01")  # a long feed starts earlier, since the daemon refuses future times
BATCH = 4096
SHORTEST_WAIT = 0.002  # seconds; at high rates, messages go in batches this far apart


def simulated_messages(
    model: Model,
    keys: Sequence[str],
    steps: int,
    seed: int = 0,
    spacing: timedelta = timedelta(minutes=1),
    truth: bool = False,
) -> Iterator[dict[str, Any]]:
    """Maps of key, time and inputs, in time order. The model's `step`, if set, overrides `spacing`."""
    rng = np.random.default_rng(seed)
    drawn = ((key, model.simulate(steps, rng)) for key in keys)
    series = {
        key: each.readings | {f"true_{name}": x for name, x in each.truth.items() if truth}
        for key, each in drawn
    }
    interval = microseconds(model.step or spacing)
    start = max(min(START, LATEST_END - steps * interval), EARLIEST)
    for step in range(steps):
        stamp = format_time(start + step * interval)
        for key, readings in series.items():
            values = {name: float(column[step]) for name, column in readings.items()}
            yield {"key": key, "time": stamp} | {
                name: None if math.isnan(x) else x for name, x in values.items()
            }


def in_batches(messages: Iterator[dict[str, Any]], stop: threading.Event) -> Iterator[list[dict[str, Any]]]:
    while not stop.is_set() and (batch := list(itertools.islice(messages, BATCH))):
        yield batch


def paced(
    messages: Iterator[dict[str, Any]], rate: float, stop: threading.Event
) -> Iterator[list[dict[str, Any]]]:
    """Message i is due i/rate seconds after the first, and carries that moment as its time.

    The loop is open: a slow reader delays no later message's turn, and the backlog follows at once.
    """
    upcoming, sent = next(messages, None), 0
    start, start_time = time.monotonic(), time.time_ns() // 1000
    while upcoming is not None and not stop.is_set():
        due = math.floor((time.monotonic() - start) * rate) + 1 - sent
        if due <= 0:
            stop.wait(max(start + sent / rate - time.monotonic(), SHORTEST_WAIT))
            continue
        batch = [upcoming, *itertools.islice(messages, min(due, BATCH) - 1)]
        for number, message in enumerate(batch, sent):
            message["time"] = format_time(start_time + round(number / rate * 1e6))
        upcoming, sent = next(messages, None), sent + len(batch)
        yield batch
