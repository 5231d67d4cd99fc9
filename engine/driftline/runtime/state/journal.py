"""A partition's stored state: what to write at each commit, and reading it back."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from driftline.declare import Model
from driftline.errors import StateError
from driftline.numerics.fingerprint import digest, fingerprint
from driftline.runtime.processing.pipeline import Pipeline
from driftline.runtime.state.released import former_values
from driftline.runtime.state.resizing import COUNTS
from driftline.runtime.state.schema import OTHER_MEANING, values_of
from driftline.runtime.state.snapshot_queue import SnapshotBacklog
from driftline.runtime.state.snapshots import Checkpoint, Snapshot, Snapshots, seal, unseal

CHECKPOINT_KEY = b"checkpoint"
SNAPSHOT_PREFIX = b"key/"
MIGRATED_TOGETHER = 256  # keys; bounds the copies that a migration makes

Entry = tuple[bytes, bytes | None]  # None deletes


class Journal:
    """A partition's durable form: a snapshot for each key, and one checkpoint.

    Snapshots may lag the output, because a filter is deterministic: the checkpoint says from which
    offset a replay of the input rebuilds the rest. What a replay could not decide the same way is
    saved in the very next commit: a new key, an alert, a command, and anything that the clock caused.

    To restore: `load` every stored entry, call `loaded`, and replay from `replay_from` up to
    `next_offset`. To commit: store `changes()` atomically with the outputs.
    """

    def __init__(
        self, pipeline: Pipeline, backlog: SnapshotBacklog, settings: Callable[[Model], str]
    ) -> None:
        """`settings(model)` is a fingerprint of all that the user chose and a replay depends on."""
        self.snapshots, self.backlog = Snapshots(pipeline), backlog
        self.next_offset: int | None = None  # None until a first record or checkpoint
        self.replay_from: int | None = None
        self.source: dict[str, Any] = {}  # the connector's own notes, kept in the checkpoint
        self.removed: list[str] = []
        self.damaged: dict[bytes, StateError] = {}
        self.notices: list[str] = []  # about the restore, for the connector to log
        self._table, self._model = pipeline.table, pipeline.model
        self._settings_with, self._settings = settings, settings(pipeline.model)
        resolved = values_of(self._model, type(self._model).model_fields)
        self._revision = digest(resolved, self.snapshots.layout, fingerprint(self._model.kernel().step))
        self._checkpoint: Checkpoint | None = None
        self._outdated: dict[bytes, Snapshot] = {}  # their schemas are in the checkpoint, which comes later

    def load(self, entries: Iterable[Entry]) -> None:
        """Take in stored entries, oldest first. Call `loaded` after the last."""
        current: dict[bytes, Snapshot] = {}
        for name, stored in {name or b"": stored for name, stored in entries}.items():
            self.damaged.pop(name, None)  # an unusable entry matters only if no later one replaces it
            try:
                if name == CHECKPOINT_KEY:
                    self._checkpoint = None if stored is None else unseal(stored, Checkpoint)
                elif stored is None:
                    self._forget(name)
                else:
                    snapshot = unseal(stored, Snapshot)
                    self._outdated.pop(name, None)
                    (current if self.snapshots.is_current(snapshot) else self._outdated)[name] = snapshot
            except StateError as error:
                self.damaged[name] = error
        self._place(current)

    def _forget(self, name: bytes) -> None:
        self._outdated.pop(name, None)
        key = name.removeprefix(SNAPSHOT_PREFIX).decode(errors="replace")
        if key in self._table.rows:
            self._table.remove(self._table.rows[key])

    def _place(self, snapshots: dict[bytes, Snapshot]) -> list[int]:
        """Together is much faster. If one is unusable, going singly finds out which."""
        with contextlib.suppress(StateError):
            return self.snapshots.load(snapshots.values())
        rows = []
        for name, snapshot in snapshots.items():
            try:
                rows += self.snapshots.load([snapshot])
            except StateError as error:
                self.damaged[name] = error
        return rows

    def migrate(self) -> list[int]:
        """Load the snapshots of other schemas, or list them as `damaged`. Returns their rows."""
        self.snapshots.described |= self._checkpoint.schemas if self._checkpoint else {}
        names, rows = list(self._outdated), []
        for start in range(0, len(names), MIGRATED_TOGETHER):
            rows += self._place({n: self._outdated.pop(n) for n in names[start : start + MIGRATED_TOGETHER]})
        return rows

    def loaded(self) -> None:
        """Raises StateError unless the stored state is whole, and can carry on under our settings."""
        checkpoint, sample = self._checkpoint, next(iter(self._outdated.values()), None)
        migrated, keys = self.migrate(), len(self._table)
        for error in self.damaged.values():
            raise error
        if checkpoint is None:
            if keys:
                raise StateError("the stored state has snapshots but no checkpoint")
            return
        if keys != checkpoint.keys:
            raise StateError(f"the stored state should have {checkpoint.keys} keys, but has {keys}")
        if sample and not checkpoint.schemas and checkpoint.settings != self._settings:
            self._check_released_settings(checkpoint, self.snapshots.migration_for(sample).stored.settings)
        if checkpoint.replay_from < checkpoint.next_offset:
            if checkpoint.settings != self._settings:
                raise StateError(
                    "the parameters or fields changed after an unclean stop, so recent state cannot be "
                    "rebuilt; run once with the old settings, stop with SIGTERM, then change them"
                )
            if checkpoint.revision != self._revision:
                self.notices.append("replaying under other code or defaults than the output was made with")
        if migrated:
            self.notices.append(f"carried {len(migrated)} keys over from an earlier release or settings")
            self.backlog.add(np.array(migrated), checkpoint.replay_from)
        self.next_offset, self.replay_from = checkpoint.next_offset, checkpoint.replay_from
        self.source = checkpoint.source

    def _check_released_settings(self, checkpoint: Checkpoint, stored: dict[str, Any]) -> None:
        """Release 0.1.0 kept only a digest of its settings, so look for the change that explains it."""
        sizes = {name: stored[name] for name in (*COUNTS, "lag") if name in stored}
        for name, value in former_values(self._model):
            former = self._model.model_copy(update=sizes | {name: value})
            if self._settings_with(former) == checkpoint.settings:
                if values_of(former, former.state_settings) != self.snapshots.schema.meaning:
                    raise StateError(f"{OTHER_MEANING}; put back `{name}`")
                return
        self.notices.append("settings changed with the upgrade; state from 0.1.0 cannot show which")

    def adopt(self, snapshots: list[bytes]) -> None:
        """Take keys from another pipeline, whose offsets mean nothing here."""
        rows = self.snapshots.load([unseal(stored, Snapshot) for stored in snapshots])
        self._table.marks["offset"][rows] = (self.next_offset or 0) - 1
        self.backlog.save_next_commit(rows)

    @property
    def unsaved(self) -> bool:
        return bool(self.backlog or self.removed)

    def changes(self, flush: int = 0) -> list[Entry]:
        """The entries to store with this commit: removals, the snapshots that are due, the checkpoint.

        `flush` asks for at least that many snapshots, if there are any to write.
        """
        keys, next_offset = self._table.keys, self.next_offset or 0
        entries: list[Entry] = [(SNAPSHOT_PREFIX + key.encode(), None) for key in self.removed]
        self.removed = []
        rows = [row for row in self.backlog.due(next_offset, flush) if keys[row]]
        names = (SNAPSHOT_PREFIX + keys[row].encode() for row in rows)
        entries += zip(names, self.snapshots.save(rows), strict=True)
        checkpoint = Checkpoint(
            layout=self.snapshots.layout,
            settings=self._settings,
            next_offset=next_offset,
            replay_from=self.backlog.oldest_offset(next_offset),
            keys=len(self._table),
            source=self.source,
            revision=self._revision,
            schemas=self.snapshots.in_use,
        )
        return [*entries, (CHECKPOINT_KEY, seal(checkpoint))]
