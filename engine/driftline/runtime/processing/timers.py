"""What happens to keys that stop reporting: a `silent` alert, and later their expiry.

Time here is a `horizon`: a moment, by the clock, such that every record that had arrived by then
has been processed. It stands still during a backlog, so a slow reader never makes keys look silent.
"""

import time
from datetime import timedelta

import numpy as np

from driftline.declare.stepping import NO_TIME
from driftline.formats.times import format_time
from driftline.numerics.jit import Array
from driftline.runtime.alerts.alerter import SILENT, Alert
from driftline.runtime.processing.pipeline import Pipeline

GRACE = timedelta(minutes=1)  # after an outage, producers get this long to come back too


class Timers:
    """Finds a pipeline's idle keys, by when each one's last record arrived."""

    def __init__(
        self, pipeline: Pipeline, silent_after: timedelta | None, expire_after: timedelta | None
    ) -> None:
        self._table, self._alerter = pipeline.table, pipeline.alerter
        self._silent_after, self._expire_after = silent_after, expire_after
        self._started_at = time.time()

    def idle(self, horizon: float, wait: timedelta | None) -> Array:
        """The rows of keys that have sent nothing for `wait`."""
        if wait is None or horizon - self._started_at < min(wait, GRACE).total_seconds():
            return np.zeros(0, np.int64)
        # Free rows have no stream. A key with no known arrival counts from our start.
        size = len(self._table.keys)
        seen_at, used = self._table.marks["seen_at"][:size], self._table.heads["stream"][:size] != 0
        seen_at[used & (seen_at == 0)] = self._started_at
        return np.flatnonzero(used & (seen_at < horizon - wait.total_seconds()))

    def raise_silent(self, horizon: float) -> list[Alert]:
        rows = self.idle(horizon, self._silent_after)
        rows = rows[self._table.marks["silent_since"][rows] == 0]
        self._table.marks["silent_since"][rows] = now = int(horizon * 1e6)
        return [self._alert(row, True, now, "Silent: no records for {idle:.0f} s") for row in rows.tolist()]

    def clear_silent(
        self, rows: Array, now: float, why: str = "a record arrived after {idle:.0f} s"
    ) -> list[Alert]:
        rows = np.unique(rows[self._table.marks["silent_since"][rows] != 0])
        alerts = [
            self._alert(row, False, int(now * 1e6), f"Silent (cleared): {why}") for row in rows.tolist()
        ]
        self._table.marks["silent_since"][rows] = 0
        return alerts

    def expire(self, horizon: float) -> tuple[list[str], list[Alert]]:
        """Remove idle keys. Returns them, and a `cleared` for each of their open episodes."""
        table, rows, why = self._table, self.idle(horizon, self._expire_after), "the key expired"
        keys, alerts = [table.keys[row] for row in rows.tolist()], self.clear_silent(rows, horizon, why)
        for key, row in zip(keys, rows.tolist(), strict=True):
            alerts += self._alerter.close_episodes(
                key, table.latches[row], format_time(int(horizon * 1e6)), why
            )
            table.remove(row)
        return keys, alerts

    def _alert(self, row: int, raised: bool, now: int, message: str) -> Alert:
        _, seen_at, since = self._table.marks[row].item()
        last = int(self._table.heads["time"][row])
        return self._alerter.envelope(self._table.keys[row], SILENT, (0, since), raised, format_time(now)) | {
            "severity": "warning",
            "message": message.format(idle=now / 1e6 - seen_at),
            "last_time": None if last == NO_TIME else format_time(last),
        }
