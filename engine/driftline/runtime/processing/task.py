"""One partition of one pipeline, as a connector sees it: records in, outputs and state to commit."""

import sys
import time
from collections.abc import Iterator

import numpy as np

from driftline.declare import Model
from driftline.declare.local_time import zone_for
from driftline.errors import ConfigError
from driftline.formats.records import Fields, InputFormat, Observations, Problem, Records, WireFormat
from driftline.formats.times import format_time
from driftline.formats.wire.decode import Decoder, Problems
from driftline.formats.wire.unpack import Unpacker
from driftline.numerics.fingerprint import digest
from driftline.numerics.jit import Array
from driftline.runtime.config.plan import Plan
from driftline.runtime.processing import reorder
from driftline.runtime.processing.controls import apply_command, checked_control
from driftline.runtime.processing.outputs import TaskOutput
from driftline.runtime.processing.pipeline import Pipeline
from driftline.runtime.processing.timers import Timers
from driftline.runtime.state.journal import Journal
from driftline.runtime.state.read_barrier import Gate
from driftline.runtime.state.snapshot_queue import SnapshotBacklog
from driftline.settings import microseconds

DEFAULT_STATE_BYTES = 4 * 2**30


class Task:
    """Turns a partition's records into outputs, and keeps its keys. It does no input or output itself.

        unpack → decode → admit → reorder → pipeline → encode

    A connector restores it through `journal` and `replay`, and then repeats:

    1. `process` a batch, or `tick`. This closes `gate`, so no reader sees uncommitted state.
    2. Take `journal.changes()`: the snapshots that are due, and the checkpoint.
    3. Store those and the outputs in one transaction.
    4. `gate.open()`.

    If a commit fails, memory is ahead of the store: the connector drops the task and restores a new one.
    """

    def __init__(self, plan: Plan, fields: Fields, wire_in: InputFormat, wire_out: WireFormat | None) -> None:
        config = self._config = plan.config
        self.pipeline = Pipeline(
            plan.model, plan.rules, plan.threads, config.duplicates == "reject", plan.by_key, fields.timezone
        )
        self._table, self._key_field, self._wire_out = self.pipeline.table, fields.key, wire_out
        wire: WireFormat = "json" if wire_in == "avro" else wire_in  # Avro comes parsed by the connector
        self._unpacker = Unpacker(plan.model, fields, wire, config.max_record_bytes)
        self._decoder = Decoder(plan.model, fields, wire, config.max_record_bytes)
        self._timers = Timers(self.pipeline, config.silent_after, config.expire_after)
        self._window = microseconds(config.reorder_window)
        self._max_keys = config.max_keys or DEFAULT_STATE_BYTES // self._table.row_bytes
        by_key = [[key, *sorted(own.items())] for key, own in sorted(plan.by_key.items())]

        def settings(model: Model) -> str:
            # Every release must compute this alike, to finish a replay that another left pending.
            own, rest = (each.model_dump(exclude_defaults=True, warnings=False) for each in (model, fields))
            inherited = zone_for(type(model), fields.timezone).items()
            chosen = [sorted(item for item in own.items() if item not in inherited), sorted(rest.items())]
            return digest(
                [*chosen, *by_key], wire_in, config.max_record_bytes, self._window, config.duplicates
            )

        backlog = SnapshotBacklog(config.snapshot_interval.total_seconds(), config.snapshot_records)
        self.journal = Journal(self.pipeline, backlog, settings)
        self.gate = Gate()

    def process(self, arrived: Records, most: int = sys.maxsize) -> TaskOutput:
        """Stops once there are `most` observations; `TaskOutput.records` says how many records it used.

        A record is never split between commits, so one offset for each key says what a replay must skip.
        """
        self.gate.close()
        records, used = self._unpacker.unpack(arrived, most)
        outputs = TaskOutput(used, arrived.timestamps[:used])
        observations, problems = self._decoder.decode(records)
        outputs.reject(records, problems)
        controls, start = observations.controls, 0
        for position, (key, message) in controls.items():
            before = (observations.index >= start) & (observations.index < position)
            self._admit(records, observations.take(before), outputs)
            outputs.reject(
                records, self._apply_command(key, message, records.offsets[position], outputs, position)
            )
            start = position
        self._admit(
            records, observations.take(observations.index >= start) if controls else observations, outputs
        )
        self.journal.next_offset = arrived.offsets[used - 1] + 1
        return self._encode(outputs)

    def replay(self, arrived: Records, most: int = sys.maxsize) -> None:
        """Rebuild state from records whose output is already committed.

        Nothing is admitted or refused here. A key that is unknown was refused or has expired, and
        commands and refusals lie behind their key's snapshot.
        """
        for records, observations in self.decoded(arrived, most):
            rows = np.array([self._table.rows.get(key, -1) for key in observations.keys], np.int64)
            fresh = rows >= 0
            fresh[fresh] = _offsets(records, observations)[fresh] > self._table.marks["offset"][rows[fresh]]
            if fresh.any():
                self._absorb(records, observations.take(fresh), rows[fresh], None)

    def decoded(self, arrived: Records, most: int) -> Iterator[tuple[Records, Observations]]:
        """The valid observations, about `most` at a time. Changes no state."""
        while arrived:
            records, used = self._unpacker.unpack(arrived, most)
            yield records, self._decoder.decode(records)[0]
            arrived = arrived.after(used)

    @property
    def watches_the_clock(self) -> bool:
        return bool(self._config.silent_after or self._config.expire_after or self._table.held)

    def tick(self, horizon: float) -> TaskOutput:
        """Act on the clock. Every record that had arrived by `horizon` must have been processed."""
        outputs, held, was_open = TaskOutput(), self._table.held, self.gate.close()
        if held:
            idle = self._timers.idle(horizon, self._config.reorder_window)
            self._release([row for row in idle.tolist() if row in held], outputs)
        outputs.alert_maps += self._timers.raise_silent(horizon)
        expired, alerts = self._timers.expire(horizon)
        outputs.alert_maps += alerts
        outputs.expired = len(expired)
        self.journal.removed += expired
        if was_open and not outputs:
            self.gate.open()  # nothing changed, so no commit will follow
        return self._encode(outputs)

    def end_of_input(self) -> TaskOutput:
        self.gate.close()
        outputs = TaskOutput()
        self._release(list(self._table.held), outputs)
        return self._encode(outputs)

    def _encode(self, outputs: TaskOutput) -> TaskOutput:
        """A replay raises no alerts, so each key that has one is saved in the same commit."""
        rows = self._table.rows
        self.journal.backlog.save_next_commit(
            rows[alert["key"]] for alert in outputs.alert_maps if alert["key"] in rows
        )
        return outputs.encoded(self._wire_out) if self._wire_out else outputs

    def _admit(self, records: Records, observations: Observations, outputs: TaskOutput) -> None:
        observations = self._refuse_future(records, observations, outputs)
        if len(self._table) + len(observations) > self._max_keys:
            observations = self._refuse_extra_keys(records, observations, outputs)
        if len(observations):
            rows = self._table.rows_for(observations.keys)
            self.journal.backlog.save_next_commit(rows[self._table.marks["offset"][rows] < 0].tolist())
            outputs.alert_maps += self._timers.clear_silent(rows, time.time())
            self._absorb(records, observations, rows, outputs)

    def _refuse_future(
        self, records: Records, observations: Observations, outputs: TaskOutput
    ) -> Observations:
        """A time far in the future would make all of its key's later readings late."""
        ahead = observations.times > time.time() * 1e6 + microseconds(self._config.max_future)
        if not ahead.any():
            return observations
        refused = observations.take(ahead)
        for key, when, i in zip(refused.keys, refused.times.tolist(), refused.index.tolist(), strict=True):
            outputs.reject(
                records, {i: Problem("future", f"{format_time(when)} is further ahead than max_future")}
            )
            if (row := self._table.rows.get(key)) is not None:
                self._exclude_from_replay(row, records.offsets[i])
        return observations.take(~ahead)

    def _refuse_extra_keys(
        self, records: Records, observations: Observations, outputs: TaskOutput
    ) -> Observations:
        new = [key for key in dict.fromkeys(observations.keys) if key not in self._table.rows]
        if not (extra := set(new[max(self._max_keys - len(self._table), 0) :])):
            return observations
        refused = np.array([key in extra for key in observations.keys])
        outputs.reject(records, dict.fromkeys(observations.index[refused].tolist(), self._too_many_keys()))
        return observations.take(~refused)

    def _too_many_keys(self) -> Problem:
        return Problem("too_many_keys", f"this partition already has {self._max_keys} keys; see max_keys")

    def _exclude_from_replay(self, row: int, offset: int) -> None:
        """Have the next commit save this key as covering `offset`, so that a replay skips that record."""
        marks = self._table.marks
        marks["offset"][row] = max(marks["offset"][row], offset)
        self.journal.backlog.save_next_commit([row])

    def _absorb(
        self, records: Records, observations: Observations, rows: Array, outputs: TaskOutput | None
    ) -> None:
        marks = self._table.marks
        np.maximum.at(marks["offset"], rows, _offsets(records, observations))
        marks["seen_at"][rows] = time.time()
        self.journal.backlog.add(rows, records.offsets[0])
        if not (self._window or self._table.held):
            self._advance(records, observations, outputs, rows)
        elif released := reorder.hold(self._table, self._window, records, observations, rows):
            self._advance(*reorder.as_batch(self._table, released), outputs)

    def _release(self, rows: list[int], outputs: TaskOutput) -> None:
        if released := reorder.release(self._table, rows):
            self._advance(*reorder.as_batch(self._table, released), outputs)
            self.journal.backlog.save_next_commit(rows)

    def _advance(
        self,
        records: Records,
        observations: Observations,
        outputs: TaskOutput | None,
        rows: Array | None = None,
    ) -> None:
        started = time.perf_counter()
        results = self.pipeline.advance(observations, muted=outputs is None, rows=rows)
        if outputs is not None:
            outputs.kernel_seconds += time.perf_counter() - started
            outputs.results.append(results)
            outputs.alert_maps += results.alerts
            outputs.reject(records, results.problems)

    def _apply_command(
        self, key: str, message: dict[str, object], offset: int, outputs: TaskOutput, position: int
    ) -> Problems:
        try:
            control = checked_control(self.pipeline, key, message, self._key_field)
        except ConfigError as error:
            return {position: Problem("bad_control", str(error).replace("\n", "; "))}
        if key not in self._table.rows and len(self._table) >= self._max_keys:
            return {position: self._too_many_keys()}
        row = int(self._table.rows_for([key])[0])
        self._release([row], outputs)
        outputs.alert_maps += apply_command(self.pipeline, row, control)
        self._table.marks["seen_at"][row] = self._table.marks["seen_at"][row] or time.time()
        self._exclude_from_replay(row, offset)
        return {}


def _offsets(records: Records, observations: Observations) -> Array:
    return np.asarray(records.offsets, np.int64)[observations.index]
