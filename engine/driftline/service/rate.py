"""Records a second, over the last few seconds."""

import time
from collections import deque

WINDOW_SECONDS = 10


class Rate:
    def __init__(self) -> None:
        self._counts: deque[list[int]] = deque(maxlen=WINDOW_SECONDS + 1)  # [second, records]

    def add(self, records: int) -> None:
        second = int(time.monotonic())
        if not self._counts or self._counts[-1][0] != second:
            self._counts.append([second, 0])
        self._counts[-1][1] += records

    def __call__(self) -> float:
        now = int(time.monotonic())
        recent = (count for second, count in self._counts.copy() if now - WINDOW_SECONDS <= second < now)
        return sum(recent) / WINDOW_SECONDS
