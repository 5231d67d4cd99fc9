"""The heart of Driftline: observations → event-time order → kernel → alert rules.

The daemon, `driftline filter` and the Python API all drive this class, so they agree exactly.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftline.declare import Model, Rule
from driftline.declare.local_time import LocalClock
from driftline.declare.stepping import OK, RESTARTED
from driftline.errors import ConfigError
from driftline.formats.records import Observations, Problem
from driftline.formats.times import format_time
from driftline.formats.wire.decode import Problems
from driftline.formats.wire.encode import EstimateBatch
from driftline.numerics.jit import Array
from driftline.runtime.alerts.alerter import Alert, Alerter
from driftline.runtime.alerts.crossings import Lookout, Looks, Stepped, run_with_looks
from driftline.runtime.forecasting.paths import Forecaster, Origin
from driftline.runtime.processing.batch_loop import BACKFILLED, DUPLICATE, LATE
from driftline.runtime.processing.recent import Recent
from driftline.runtime.processing.stepper import Stepper, writable
from driftline.runtime.state.table import StateTable
from driftline.settings import zone_named

KeyParameters = Mapping[str, Mapping[str, Any]]  # from a parameter file: what each key changes


@dataclass
class BatchResult:
    """What the pipeline made of one batch of observations."""

    estimates: EstimateBatch
    alerts: list[Alert]
    problems: Problems
    resets: int  # keys that started again
    repeats: int  # accepted observations with the same time as the one before
    index: Array  # the position in the batch of each estimate's record
    rows: Array  # the table row of each estimate's key
    readings: Array  # (n, inputs) what each was made from


class Pipeline:
    """One model with its alert rules, and the state of every key that it has seen.

    `advance` takes a batch in columns. It steps each key's row of `table` through the model's kernel,
    and the alerter's latches over the outputs. It knows nothing of bytes, offsets or the clock: `Task`
    adds those. Use an instance from one thread at a time.
    """

    def __init__(
        self,
        model: Model,
        rules: Mapping[str, Rule],
        threads: int | None = None,
        refuse_duplicates: bool = False,
        by_key: KeyParameters | None = None,
        timezone: str = "UTC",
    ) -> None:
        self.model, self.rules, self._by_key = model, rules, by_key or {}
        self._zone = zone_named(
            model.timezone if isinstance(model, LocalClock) and timezone == "UTC" else timezone
        )
        self._stepper = Stepper(model, threads, refuse_duplicates)
        self.alerter = Alerter(model, rules)
        self._lookouts = {
            name: Lookout(model, name, rule, self.forecaster) for name, rule in rules.items() if rule.within
        }
        self.table = StateTable(
            self._stepper.state_layout, len(rules), getattr(model, "seed", 0), len(model.output_columns)
        )
        self.recent = Recent(self.table)
        if by_key:
            # These belong to the config, not the state: snapshots leave them out, so a new file takes effect.
            self.table.on_new_key = lambda row: self.set_parameters(row, {})

    def compile(self) -> None:
        """Compile or load the kernels now, rather than at the first observation."""
        none = np.zeros(0, np.int64)
        self.advance(Observations([], none, np.zeros((0, len(self.model.input_columns))), none))

    def advance(
        self, observations: Observations, muted: bool = False, rows: Array | None = None
    ) -> BatchResult:
        """A `muted` replay raises no alerts. `rows` saves looking up the keys, if the caller has them."""
        rows = self.table.rows_for(observations.keys) if rows is None else rows
        rows, times = writable(rows, np.int64), writable(observations.times, np.int64)
        batch, looks = (rows, times, observations.values), Looks()
        if self._lookouts:
            stepped, looks = run_with_looks(self._lookouts, self.table, batch, self._step, self.origin)
        else:
            stepped = self._step(*batch)
        outputs, reports, unusual = stepped
        alerts = self.alerter.check(self.table, rows, times, outputs, reports, muted, looks)
        problems: Problems = {}
        if unusual:
            kept, problems = refusals(self.model, reports["status"], observations.times, observations.index)
        if unusual and not kept.all():
            observations = observations.take(kept)
            rows, outputs, reports = rows[kept], outputs[kept], reports[kept]
        estimates = EstimateBatch(self.model, observations.keys, observations.times, reports["step"], outputs)
        resets = int(np.count_nonzero(reports["status"] != OK)) if unusual else 0
        repeats = int(np.count_nonzero(reports["repeated"])) if unusual else 0
        return BatchResult(
            estimates, alerts, problems, resets, repeats, observations.index, rows, observations.values
        )

    def _step(self, rows: Array, times: Array, values: Array) -> Stepped:
        outputs, reports, unusual = self._stepper.run(self.table, rows, times, values)
        self.recent.note(rows, times, outputs, reports)
        return outputs, reports, unusual

    def forecaster(self, band: float) -> Forecaster:
        """Raises ConfigError if the model has no paths."""
        return Forecaster(self.model, band, self._zone)

    def origin(self, key: str) -> Origin:
        """A copy of a key that we have, from which to forecast."""
        table, row = self.table, self.table.rows[key]
        own = self.variant(key, table.parameters.get(row, {}))
        estimate = table.latest["values"][row].copy() if table.has_estimate([row])[0] else None
        return Origin(key, own, table.heads[[row]], table.states[[row]], self.recent.times(row), estimate)

    def variant(self, key: str, parameters: Mapping[str, Any]) -> Model | None:
        """The model with one key's own parameters, or None if it has none. Raises ConfigError."""
        if not (parameters := {**self._by_key.get(key, {}), **parameters}):
            return None
        model = self.model.for_key(parameters)
        fixed = ("step", "seed", "input_columns", "output_columns")
        if any(
            getattr(model, name, 0) != getattr(self.model, name, 0) for name in fixed
        ) or not self._stepper.can_run(model):
            raise ConfigError(
                "params: one key cannot differ in `step`, `seed`, or what sizes the state or outputs"
            )
        return model

    def set_parameters(self, row: int, parameters: Mapping[str, Any]) -> None:
        self._stepper.give_constants(self.table, row, self.variant(self.table.keys[row], parameters))
        self.table.parameters.pop(row, None)
        if parameters:
            self.table.parameters[row] = dict(parameters)


def refusals(model: Model, status: Array, times: Array, index: Array) -> tuple[Array, Problems]:
    """A mask of the observations that have an estimate, and the reason for each refusal, by its `index`."""
    taken = (status <= OK) & (status >= RESTARTED)
    refused = np.flatnonzero(~taken & (status != BACKFILLED)).tolist()
    return taken, {int(index[i]): _refusal(model, status[i], int(times[i])) for i in refused}


def _refusal(model: Model, status: int, time: int) -> Problem:
    if status == LATE:
        return Problem("late", f"{format_time(time)} is before this key's previous observation")
    if status == DUPLICATE:
        return Problem("duplicate", f"this key already has an observation at {format_time(time)}")
    return Problem("bad_value", model.refusals()[status])
