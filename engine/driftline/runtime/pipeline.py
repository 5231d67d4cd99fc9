"""The heart of Driftline: observations → event-time order → kernel → alert rules.

The daemon, `driftline filter` and the Python API all drive this class, so they agree exactly.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from driftline.declare import Model, Rule
from driftline.declare.stepping import BROKEN, LATE, OK
from driftline.formats.decode import Problems
from driftline.formats.encode import Estimates
from driftline.formats.records import Observations, Problem
from driftline.formats.times import format_time
from driftline.numerics.jit import Array
from driftline.runtime.alerts import Alert, Alerter
from driftline.runtime.stepper import Stepper
from driftline.runtime.table import StateTable


@dataclass
class Results:
    estimates: Estimates
    alerts: list[Alert]
    problems: Problems
    resets: int  # keys that started again because their numbers broke down
    rows: Array  # the table row of each estimate
    index: Array  # and its record's position in the batch


class Pipeline:
    def __init__(self, model: Model, rules: Mapping[str, Rule], threads: int | None = None) -> None:
        self.model, self.rules = model, rules
        self._stepper = Stepper(model, threads)
        self._alerter = Alerter(model, rules)
        self.table = StateTable(self._stepper.state_layout, len(rules), getattr(model, "seed", 0))

    def compile(self) -> None:
        """Compile or load the kernels now, rather than at the first observation."""
        none = np.zeros(0, np.int64)
        self.advance(Observations([], none, np.zeros((0, len(self.model.input_columns))), none))

    def advance(self, observations: Observations, muted: bool = False) -> Results:
        rows = self.table.rows_for(observations.keys)
        outputs, reports = self._stepper.run(self.table, rows, observations.times, observations.values)
        problems: Problems = {}
        if (refused := (reports["status"] == LATE) | (reports["status"] > OK)).any():
            for i in np.flatnonzero(refused).tolist():
                problems[int(observations.index[i])] = self._refusal(
                    reports["status"][i], int(observations.times[i])
                )
            kept = ~refused
            observations, rows, outputs, reports = (
                observations.take(kept),
                rows[kept],
                outputs[kept],
                reports[kept],
            )
        estimates = Estimates(self.model, observations.keys, observations.times, reports["step"], outputs)
        alerts = self._alerter.check(estimates, rows, reports, self.table.latches, muted)
        resets = int(np.count_nonzero(reports["status"] == BROKEN))
        return Results(estimates, alerts, problems, resets, rows, observations.index)

    def _refusal(self, status: int, time: int) -> Problem:
        if status == LATE:
            return Problem("late", f"{format_time(time)} is before this key's previous observation")
        return Problem("bad_value", self.model.refusals()[status])
