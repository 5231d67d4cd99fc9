"""One partition of one pipeline, as a connector sees it: bytes in, bytes out, state to commit.

The connector stores `changes()` in the same transaction as the outputs. State need not be
complete at each commit, because filters are deterministic: `replay` rebuilds the rest from the
input. These always go into the very next commit, so that replay never has to decide anything:
a new key, and a key that raised or cleared an alert.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from driftline.errors import StateError
from driftline.formats.decode import Decoder
from driftline.formats.encode import ENCODERS
from driftline.formats.records import Fields, Problem, Records, WireFormat
from driftline.numerics.jit import digest
from driftline.runtime.backlog import SnapshotBacklog
from driftline.runtime.config import Plan
from driftline.runtime.pipeline import Pipeline, Results
from driftline.runtime.snapshots import Checkpoint, Snapshots, seal, unseal

CHECKPOINT_KEY = b"checkpoint"
SNAPSHOT_PREFIX = b"key/"


class Messages(NamedTuple):
    keys: list[bytes]
    values: list[bytes]


class DeadLetter(NamedTuple):
    key: bytes | None
    original: bytes | None
    offset: int
    problem: Problem


@dataclass
class Outputs:
    """What a batch of records came to."""

    records: int
    estimates: Messages
    alerts: Messages
    dead_letters: list[DeadLetter]
    results: Results
    kernel_seconds: float


@dataclass
class Task:
    plan: Plan
    fields: Fields
    wire_in: WireFormat
    wire_out: WireFormat
    next_offset: int | None = None  # None until a first record or checkpoint
    replay_from: int | None = None
    source: dict[str, Any] = field(default_factory=dict)  # kept for the connector, in the checkpoint

    def __post_init__(self) -> None:
        plan, config = self.plan, self.plan.config
        self.pipeline = Pipeline(plan.model, plan.rules, plan.threads)
        self._decoder = Decoder(plan.model, self.fields, self.wire_in, config.max_record_bytes)
        self._snapshots = Snapshots(self.pipeline)
        self._backlog = SnapshotBacklog(config.snapshot_interval.total_seconds(), config.snapshot_records)
        chosen = (plan.model, self.fields)
        self._settings = digest(
            [sorted(each.model_dump(exclude_defaults=True).items()) for each in chosen],
            self.wire_in,
            config.max_record_bytes,
        )
        self._checkpoint: Checkpoint | None = None

    def load(self, entries: Iterable[tuple[bytes, bytes]]) -> None:
        """Take in stored entries, oldest first. Call `loaded` after the last."""
        latest = dict(entries)
        if checkpoint := latest.pop(CHECKPOINT_KEY, None):
            self._checkpoint = unseal(checkpoint, Checkpoint)
        self._snapshots.load(latest.values())

    def loaded(self) -> None:
        checkpoint, keys = self._checkpoint, len(self.pipeline.table)
        if checkpoint is None:
            if keys:
                raise StateError("the stored state has snapshots but no checkpoint")
            return
        self._snapshots.check_layout(checkpoint.layout)
        if keys != checkpoint.keys:
            raise StateError(f"the stored state should have {checkpoint.keys} keys, but has {keys}")
        if checkpoint.replay_from < checkpoint.next_offset and checkpoint.settings != self._settings:
            raise StateError(
                "the parameters or fields changed after an unclean stop, so recent state cannot be rebuilt; "
                "run once with the old settings, stop with SIGTERM, then change them"
            )
        self.next_offset, self.replay_from = checkpoint.next_offset, checkpoint.replay_from
        self.source = checkpoint.source

    def replay(self, records: Records) -> None:
        """Rebuild state from records whose output is already committed."""
        table = self.pipeline.table
        observations, _ = self._decoder.decode(records)
        rows = np.array([table.rows.get(key, -1) for key in observations.keys], np.int64)
        fresh = rows >= 0
        fresh[fresh] = np.asarray(records.offsets)[observations.index[fresh]] > table.offsets[rows[fresh]]
        self._note(records, self.pipeline.advance(observations.take(fresh), muted=True))

    def process(self, records: Records) -> Outputs:
        table, known = self.pipeline.table, len(self.pipeline.table)
        observations, problems = self._decoder.decode(records)
        started = time.perf_counter()
        results = self.pipeline.advance(observations)
        kernel_seconds = time.perf_counter() - started
        self._note(records, results)
        self._backlog.rush(
            [*range(known, len(table)), *(table.rows[alert["key"]] for alert in results.alerts)]
        )
        self.next_offset = records.offsets[-1] + 1
        encode = ENCODERS[self.wire_out]
        estimates = results.estimates
        return Outputs(
            len(records),
            Messages(list(map(str.encode, estimates.keys)), list(map(encode, estimates.messages()))),
            Messages([alert["key"].encode() for alert in results.alerts], list(map(encode, results.alerts))),
            [
                _dead_letter(records, i, problem)
                for i, problem in sorted((problems | results.problems).items())
            ],
            results,
            kernel_seconds,
        )

    def _note(self, records: Records, results: Results) -> None:
        np.maximum.at(self.pipeline.table.offsets, results.rows, np.asarray(records.offsets)[results.index])
        self._backlog.add(results.rows, records.offsets[0])

    @property
    def unsaved(self) -> bool:
        return bool(self._backlog)

    def changes(self, flush: int = 0) -> list[tuple[bytes, bytes]]:
        """The entries to store with this commit: the snapshots that are due, then the checkpoint.

        `flush` asks for at least that many snapshots, if there are any to write.
        """
        table, next_offset = self.pipeline.table, self.next_offset or 0
        rows = self._backlog.due(next_offset, flush)
        entries = [(SNAPSHOT_PREFIX + table.keys[row].encode(), self._snapshots.save(row)) for row in rows]
        replay_from = self._backlog.oldest_offset(next_offset)
        checkpoint = Checkpoint(
            self._snapshots.layout, self._settings, next_offset, replay_from, len(table), self.source
        )
        return [*entries, (CHECKPOINT_KEY, seal(checkpoint))]


def _dead_letter(records: Records, i: int, problem: Problem) -> DeadLetter:
    key, original = records.keys[i], (records.originals or records.values)[i]
    if key is not None and not isinstance(key, bytes):
        key = str(key).encode(errors="replace")
    return DeadLetter(key, original if isinstance(original, bytes) else None, records.offsets[i], problem)
