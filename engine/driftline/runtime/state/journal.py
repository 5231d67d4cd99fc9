"""A partition's stored state: what to write at each commit, and reading it back.

State need not be complete at each commit, because filters are deterministic and a replay of the
input rebuilds the rest. Whatever a replay could not decide the same way is `rush`ed into the very
next commit instead: a new key, an alert, a command, and anything that the clock caused.
"""

import contextlib
from collections.abc import Iterable
from typing import Any

from driftline.errors import StateError
from driftline.runtime.processing.pipeline import Pipeline
from driftline.runtime.state.snapshot_queue import SnapshotBacklog
from driftline.runtime.state.snapshots import Checkpoint, Snapshots, seal, unseal

CHECKPOINT_KEY = b"checkpoint"
SNAPSHOT_PREFIX = b"key/"

Entry = tuple[bytes, bytes | None]  # None deletes


class Journal:
    def __init__(self, pipeline: Pipeline, backlog: SnapshotBacklog, settings: str) -> None:
        """`settings` is a fingerprint of everything that a replay depends on."""
        self.snapshots, self.backlog = Snapshots(pipeline), backlog
        self.next_offset: int | None = None  # None until a first record or checkpoint
        self.replay_from: int | None = None
        self.source: dict[str, Any] = {}  # the connector's own notes, kept in the checkpoint
        self.removed: list[str] = []
        self.damaged: dict[bytes, StateError] = {}
        self._table, self._settings = pipeline.table, settings
        self._checkpoint: Checkpoint | None = None

    def load(self, entries: Iterable[Entry]) -> None:
        """Take in stored entries, oldest first. Call `loaded` after the last."""
        latest = dict(entries)
        for name in self.damaged.keys() & latest.keys():
            del self.damaged[name]  # an unusable entry matters only if no later one replaces it
        snapshots = {name: stored for name, stored in latest.items() if stored and name != CHECKPOINT_KEY}
        # Together is much faster. If one is unusable, going singly finds out which.
        with contextlib.suppress(StateError):
            self.snapshots.load(snapshots.values())
            latest = {name: stored for name, stored in latest.items() if name not in snapshots}
        for name, stored in latest.items():
            try:
                self._load(name or b"", stored)
            except StateError as error:
                self.damaged[name] = error

    def _load(self, name: bytes, stored: bytes | None) -> None:
        if name == CHECKPOINT_KEY:
            self._checkpoint = None if stored is None else unseal(stored, Checkpoint)
        elif stored is not None:
            self.snapshots.load([stored])
        elif (
            row := self._table.rows.get(name.removeprefix(SNAPSHOT_PREFIX).decode(errors="replace"))
        ) is not None:
            self._table.remove(row)

    def loaded(self) -> None:
        checkpoint, keys = self._checkpoint, len(self._table)
        for error in self.damaged.values():
            raise error
        if checkpoint is None:
            if keys:
                raise StateError("the stored state has snapshots but no checkpoint")
            return
        self.snapshots.check_layout(checkpoint.layout)
        if keys != checkpoint.keys:
            raise StateError(f"the stored state should have {checkpoint.keys} keys, but has {keys}")
        if checkpoint.replay_from < checkpoint.next_offset and checkpoint.settings != self._settings:
            raise StateError(
                "the parameters or fields changed after an unclean stop, so recent state cannot be rebuilt; "
                "run once with the old settings, stop with SIGTERM, then change them"
            )
        self.next_offset, self.replay_from = checkpoint.next_offset, checkpoint.replay_from
        self.source = checkpoint.source

    def adopt(self, snapshots: list[bytes]) -> None:
        """Take keys from another pipeline, whose offsets mean nothing here."""
        rows = self.snapshots.load(snapshots)
        self._table.marks["offset"][rows] = (self.next_offset or 0) - 1
        self.backlog.rush(rows)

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
        replay_from = self.backlog.oldest_offset(next_offset)
        checkpoint = Checkpoint(
            self.snapshots.layout, self._settings, next_offset, replay_from, len(self._table), self.source
        )
        return [*entries, (CHECKPOINT_KEY, seal(checkpoint))]
