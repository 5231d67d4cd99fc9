"""What `driftline filter` shows on a terminal."""

import math
import sys
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from driftline.cli.reference import written
from driftline.cli.terminal import console, printable
from driftline.declare import Model
from driftline.declare.stepping import NO_TIME
from driftline.runtime.processing.pipeline import Results
from driftline.settings import microseconds

SHOWN_KEYS = 20
SHOWN_ALERTS = 10
MANY_READINGS = 10  # for each key


def alert_line(alert: dict[str, Any]) -> str:
    return "  ".join(printable(alert[name]) for name in ("time", "key", "type", "message"))


class Summary:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.observations = self._keys = self._raised = self._scored = 0
        self._loglik, self._earliest, self._last = 0.0, math.inf, -math.inf
        self._latest: dict[str, dict[str, Any]] = {}
        self._alerts = deque[dict[str, Any]](maxlen=SHOWN_ALERTS)

    def add(self, results: Results) -> None:
        estimates, loglik = results.estimates, results.estimates.values[:, 0]
        self.observations += len(estimates)
        self._keys += int(np.count_nonzero(estimates.steps == 0))
        self._scored += int(np.isfinite(loglik).sum())
        self._loglik += float(np.nansum(loglik))
        if len(timed := estimates.times[estimates.times != NO_TIME]):
            self._earliest = min(self._earliest, int(timed.min()))
            self._last = max(self._last, int(timed.max()))
        raised = [alert for alert in results.alerts if alert["state"] == "raised"]
        self._raised += len(raised)
        self._alerts += raised
        last = list({key: i for i, key in enumerate(estimates.keys)}.values())
        columns = {name: getattr(estimates, name)[last] for name in ("times", "steps", "values")}
        for row in replace(estimates, keys=[estimates.keys[i] for i in last], **columns).rows():
            if row["key"] in self._latest or len(self._latest) < SHOWN_KEYS:
                self._latest[row["key"]] = row

    def warn_of_short_span(self) -> None:
        """Row numbers in a time column are read as seconds, and a model of quarters then never moves."""
        step, many = self._model.step, self.observations >= MANY_READINGS * self._keys
        if step and many and 0 <= self._last - self._earliest < microseconds(step):
            why = f"all the times fall within one `step` of {written(step)}"
            print(f"warning: {why}; give true times, none, or a shorter step", file=sys.stderr)

    def show(self) -> None:
        out = console()
        score = f"; mean loglik {self._loglik / self._scored:.4f}" if self._scored else ""
        keys = f"{self._keys:,} keys" if self._keys > 1 else "1 key"
        out.print(f"{self._model.name}: {self.observations:,} observations of {keys}{score}", style="bold")
        out.print(self._one_key() if len(self._latest) == 1 else self._many_keys(out.width))
        latest = f"; the last {len(self._alerts)}" if self._raised > len(self._alerts) else ""
        out.print(f"Alerts raised: {self._raised:,}{latest}", style="bold")
        for alert in self._alerts:
            out.print(f"  {alert_line(alert)}", soft_wrap=True)
        out.print("For every estimate, add -o FILE.csv. For a picture, add --plot FILE.png.", style="dim")

    def _one_key(self) -> Table:
        (row,) = self._latest.values()
        table = Table("Last estimate", printable(row["time"]), box=box.SIMPLE)
        for name in self._model.output_columns:
            table.add_row(name, printable(row[name]))
        return table

    def _many_keys(self, width: int) -> Table:
        names, used = list[str](), 0
        for name in ("key", "time", *self._model.output_columns[1:]):
            used += 3 + max(len(name), *(len(printable(row[name])) for row in self._latest.values()))
            if used < width or len(names) < 3:
                names.append(name)
        more = f"and {self._keys - SHOWN_KEYS:,} more keys" if self._keys > SHOWN_KEYS else None
        table = Table(*names, box=box.SIMPLE, caption=more)
        for row in self._latest.values():
            table.add_row(*(printable(row[name]) for name in names))
        return table
