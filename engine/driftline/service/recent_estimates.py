"""Recent estimates of the few keys that someone is looking at."""

import threading
import time
from collections import deque
from collections.abc import Container
from typing import Any

from driftline.formats.wire.encode import EstimateBatch
from driftline.runtime.processing.pipeline import BatchResult

MOST_KEYS = 16
MOST_POINTS = 300
EXPIRY_SECONDS = 300  # long enough to look at another key, or another tab, and come back

Point = dict[str, Any]


class RecentEstimates:
    """A least-recently-used cache of short histories, which only a request starts."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._histories: dict[str, tuple[float, deque[Point]]] = {}  # the least recently watched first

    def __bool__(self) -> bool:
        return bool(self._histories)

    def watch(self, key: str, current: dict[str, Any] | None) -> list[Point]:
        """The key's history. A new one starts from its `current` estimate, whose reading is not kept."""
        with self._lock:
            _, points = self._histories.pop(key, (0, deque[Point](maxlen=MOST_POINTS)))
            if current and not points:
                points.append({"reading": None, "estimate": current})
            self._histories[key] = time.monotonic(), points
            if len(self._histories) > MOST_KEYS:
                del self._histories[next(iter(self._histories))]
            return list(points)

    def forget(self, keys: Container[str]) -> None:
        with self._lock:
            self._histories = {key: history for key, history in self._histories.items() if key not in keys}

    def extend(self, results: BatchResult) -> None:
        with self._lock:
            oldest = time.monotonic() - EXPIRY_SECONDS
            self._histories = {
                key: history for key, history in self._histories.items() if history[0] > oldest
            }
            found: dict[str, list[int]] = {key: [] for key in self._histories}
            for i in [i for i, key in enumerate(results.estimates.keys) if key in found]:
                found[results.estimates.keys[i]].append(i)
            for key, positions in found.items():
                if positions:
                    self._histories[key][1].extend(_points(results, key, positions[-MOST_POINTS:]))


def _points(results: BatchResult, key: str, at: list[int]) -> list[Point]:
    batch, model = results.estimates, results.estimates.model
    estimates = EstimateBatch(model, [key] * len(at), batch.times[at], batch.steps[at], batch.values[at])
    labels = {each.name for each in model.inputs() if each.is_label}  # only their hashes are at hand
    readings = (zip(model.input_columns, row, strict=True) for row in results.readings[at].tolist())
    return [
        {"reading": {name: x for name, x in reading if name not in labels}, "estimate": estimate}
        for reading, estimate in zip(readings, estimates.rows(), strict=True)
    ]
