"""Stored state: a snapshot per key, and a checkpoint per partition.

Both are the msgpack array [format version, CRC-32 of the body, body], where the body is a msgpack
map in a binary. A reader gives defaults to fields that an older writer left out, and ignores those
that a newer one added. msgspec does this per-key work, since it is faster than msgpack.

A snapshot only names its `Schema`. The checkpoint holds those in use; outside a store, a snapshot
carries its own.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterable
from typing import Annotated, Any, TypeVar

import msgpack
import msgspec
import numpy as np

from driftline.declare import Model
from driftline.errors import ConfigError, StateError
from driftline.numerics.fingerprint import digest
from driftline.numerics.jit import Array
from driftline.runtime.processing.pipeline import Pipeline
from driftline.runtime.state.migration import Migration
from driftline.runtime.state.released import released_schema
from driftline.runtime.state.schema import OTHER_MEANING, Schema, layout_name, names_checksum, values_of
from driftline.runtime.state.table import Held

FORMAT_VERSION = 1
ENVELOPE = msgspec.msgpack.Decoder(tuple[int, int, bytes])

Long = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
Count32 = Annotated[int, msgspec.Meta(ge=0, le=2**31 - 1)]
Body = TypeVar("Body", bound=msgspec.Struct)


class Snapshot(msgspec.Struct, omit_defaults=True, gc=False):
    key: str
    layout: str  # see `layout_name`
    offset: Long  # of the last record that this covers
    steps: Count
    scored: Count
    time: Long
    started: bool
    state: bytes  # the model's record, little-endian
    latches: dict[
        str, tuple[Count32, Count32, Long, Count, Long, Long]
    ]  # by alert type, so that rules can change
    parameters: dict[str, Any] = {}  # this key's own
    held: list[Held] = []  # waiting in the reorder window
    seen_at: float = 0.0  # when its last record arrived, in seconds since 1970; 0 if unknown
    silent_since: Count = 0  # when `silent` was raised, in microseconds; 0 if it is not
    estimate: tuple[int, Long, bytes] | None = None  # the last: CRC-32 of the outputs' names, time, float64s
    meaning: str = ""  # a digest of the model's inputs and state settings; release 0.1.0 wrote none
    file_meaning: dict[str, Any] = {}  # the state settings that a parameter file changes for this key
    schema: bytes = b""
    times: bytes = b""  # its last few, for the spacing of a forecast; see `Recent`

    @property
    def schema_name(self) -> str:
        return f"{self.layout}/{self.meaning}"


class Checkpoint(msgspec.Struct):
    layout: str
    settings: str  # fingerprint of everything that a replay depends on
    next_offset: int  # output is committed for all records before this
    replay_from: int  # snapshots cover all records before this
    keys: int
    source: dict[str, Any] = {}  # the connector's own notes
    revision: str = ""  # fingerprint of the model's code, and of its settings with their defaults
    schemas: dict[str, bytes] = {}  # by name: each that a stored snapshot may have


def seal(body: msgspec.Struct) -> bytes:
    encoded = msgspec.msgpack.encode(body)
    return msgspec.msgpack.encode((FORMAT_VERSION, zlib.crc32(encoded), encoded))


def unseal(stored: bytes, kind: type[Body]) -> Body:
    name = kind.__name__.lower()
    try:
        version, checksum, encoded = ENVELOPE.decode(stored)
        if version != FORMAT_VERSION:
            raise StateError(f"a {name} has format version {version}, which needs a newer Driftline")
        if zlib.crc32(encoded) != checksum:
            raise StateError(f"a {name} is corrupt: its checksum does not match")
        return msgspec.msgpack.decode(encoded, type=kind)
    except (msgspec.DecodeError, ValueError, RecursionError, OverflowError) as error:
        raise StateError(f"a {name} is corrupt: {error}") from None


class Snapshots:
    """Moves keys between a pipeline's table and bytes, migrating those stored under another schema."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._table, self._types = pipeline, pipeline.table, list(pipeline.rules)
        model, layout = pipeline.model, pipeline.table.states.dtype
        self.schema = Schema.of(model, layout)
        self.layout = layout_name(model.name, layout, model.state_version)
        self._meaning = digest(self.schema.inputs, sorted(self.schema.meaning.items()))[:8]
        self._outputs = names_checksum(model.output_columns)
        self._name = f"{self.layout}/{self._meaning}"
        self.in_use = {self._name: self.schema.packed()}  # ours, and those that keys were migrated from
        self.described = dict(self.in_use)  # ours, and those that came with the stored state
        self._migrations: dict[tuple[str, int | None], Migration | str] = {}  # or why there is none
        self._file_meanings: dict[str, dict[str, Any]] = {}

    def dump(self) -> bytes:
        """All keys as one msgpack array, in which the first carries the schema."""
        rows = list(self._table.rows.values())
        return bytes(msgpack.packb(self.save(rows[:1], with_schema=True) + self.save(rows[1:])))

    def restore(self, dumped: bytes) -> None:
        try:
            entries = msgspec.convert(msgpack.unpackb(dumped), list[bytes], builtin_types=[bytes])
        except ValueError as error:
            raise StateError(f"this is not a snapshot: {str(error) or 'it is not MessagePack'}") from None
        self.load([unseal(stored, Snapshot) for stored in entries])

    def save(self, rows: list[int], with_schema: bool = False) -> list[bytes]:
        table, stored = self._table, []
        states, types = self._state_bytes(), list(enumerate(self._types))
        schema = self.in_use[self._name] if with_schema else b""
        columns = (table.heads[rows].tolist(), table.marks[rows].tolist(), table.latches[rows].tolist())
        recent = (self._estimates(rows), self._pipeline.recent.save(rows))
        for row, estimate, times, head, mark, latches in zip(rows, *recent, *columns, strict=True):
            offset, seen_at, silent_since = mark
            steps, scored, time, _, started, has_own = head
            snapshot = Snapshot(
                key=table.keys[row],
                layout=self.layout,
                offset=offset,
                steps=steps,
                scored=scored,
                time=time,
                started=started,
                state=states[row].tobytes(),
                latches={name: latches[i] for i, name in types if any(latches[i])},
                parameters=table.parameters.get(row, {}),
                held=table.held.get(row, []),
                seen_at=seen_at,
                silent_since=silent_since,
                estimate=estimate,
                meaning=self._meaning,
                file_meaning=self._file_meaning(table.keys[row]) if has_own else {},
                schema=schema,
                times=times,
            )
            stored.append(seal(snapshot))
        return stored

    def load(self, stored: Iterable[Snapshot]) -> list[int]:
        """Returns their rows. All are checked before any is used."""
        table, snapshots = self._table, self.checked(stored)
        rows: list[int] = table.rows_for([snapshot.key for snapshot in snapshots]).tolist()
        for name in ("steps", "scored", "time", "started"):
            table.heads[name][rows] = [getattr(snapshot, name) for snapshot in snapshots]
        for name in ("offset", "seen_at", "silent_since"):
            table.marks[name][rows] = [getattr(snapshot, name) for snapshot in snapshots]
        table.latches[rows], states = 0, self._state_bytes()
        for row, snapshot in zip(rows, snapshots, strict=True):
            states[row] = np.frombuffer(snapshot.state, np.uint8)
            for name in snapshot.latches.keys() & self._types:
                table.latches[row, self._types.index(name)] = snapshot.latches[name]
            if snapshot.parameters or row in table.parameters:
                self._pipeline.set_parameters(row, snapshot.parameters)
            table.held.pop(row, None)
            if snapshot.held:
                table.held[row] = snapshot.held
        self._load_estimates(rows, snapshots)
        self._pipeline.recent.load(rows, [snapshot.times for snapshot in snapshots])
        return rows

    def _estimates(self, rows: list[int]) -> list[tuple[int, int, bytes] | None]:
        latest = self._table.latest[rows]
        columns = self._table.has_estimate(rows).tolist(), latest["time"].tolist(), latest["values"]
        return [
            (self._outputs, time, values.tobytes()) if known else None
            for known, time, values in zip(*columns, strict=True)
        ]

    def _load_estimates(self, rows: list[int], snapshots: list[Snapshot]) -> None:
        """An estimate whose outputs cannot be named is dropped."""
        latest, size = self._table.latest, self._table.latest.dtype["values"].itemsize
        latest["steps"][rows] = 0
        kept = [
            (row, each.steps, *each.estimate[1:])
            for row, each in zip(rows, snapshots, strict=True)
            if each.estimate and each.estimate[0] == self._outputs and len(each.estimate[2]) == size
        ]
        if kept:
            at, steps, times, values = map(list, zip(*kept, strict=True))
            latest["steps"][at], latest["time"][at] = steps, times
            latest["values"][at] = np.frombuffer(b"".join(values)).reshape(len(at), -1)

    def _state_bytes(self) -> Array:
        states = self._table.states
        return states.view(np.uint8).reshape(len(states), states.itemsize)

    def is_current(self, snapshot: Snapshot) -> bool:
        same_outputs = not snapshot.estimate or snapshot.estimate[0] == self._outputs
        return snapshot.layout == self.layout and snapshot.meaning == self._meaning and same_outputs

    def checked(self, stored: Iterable[Snapshot]) -> list[Snapshot]:
        """Copies under our schema, in order. Raises StateError, and leaves the table alone."""
        snapshots, alike = list(stored), defaultdict(list)
        inputs = len(self.schema.inputs)
        self.described |= {each.schema_name: each.schema for each in snapshots if each.schema}
        for i, snapshot in enumerate(snapshots):
            own, size = self._own_model(snapshot), self._table.states.itemsize
            if not self.is_current(snapshot):
                migration = self.migration_for(snapshot)
                size, estimate = migration.stored_size, migration.estimate(snapshot.estimate)
                snapshots[i] = msgspec.structs.replace(snapshot, estimate=estimate)
                if migration.changes_states:
                    alike[migration, snapshot.key if own else None].append(snapshots[i])
            if len(snapshot.state) != size or any(len(each.values) != inputs for each in snapshot.held):
                raise StateError("a snapshot is corrupt: its state has the wrong size")
        for (migration, _), group in alike.items():
            migration.apply(group, self._own_model(group[0]) or self._pipeline.model)
        return snapshots

    def migration_for(self, snapshot: Snapshot) -> Migration:
        case = snapshot.schema_name, snapshot.estimate[0] if snapshot.estimate else None
        if case not in self._migrations:
            try:
                stored = self._schema_of(snapshot, outputs=case[1])
                self._migrations[case] = Migration(stored, self.schema, self._pipeline.model)
                self.in_use.setdefault(snapshot.schema_name, stored.packed())
            except StateError as error:
                self._migrations[case] = str(error)
        if isinstance(found := self._migrations[case], str):
            raise StateError(found)
        return found

    def _schema_of(self, snapshot: Snapshot, outputs: int | None) -> Schema:
        if packed := self.described.get(snapshot.schema_name):
            return Schema.unpacked(packed)
        if snapshot.meaning not in ("", self._meaning):  # and the checkpoint is lost, or 0.1.0 rewrote it
            raise StateError(f"{OTHER_MEANING}; put back {' or '.join(['the model', *self.schema.meaning])}")
        model = self._pipeline.model
        return released_schema(model, self.schema, snapshot.layout, len(snapshot.state), outputs)

    def _own_model(self, snapshot: Snapshot) -> Model | None:
        try:
            own = self._pipeline.variant(snapshot.key, snapshot.parameters)
        except ConfigError as error:
            why = f"a key's own parameters no longer fit ({error})"
            raise StateError(f"{why}; put back the pipeline's") from None
        if snapshot.meaning and (own or snapshot.file_meaning):
            for name in self.schema.meaning:
                if snapshot.file_meaning.get(name) != self._file_meaning(snapshot.key).get(name):
                    raise StateError(f"{OTHER_MEANING}; put back a key's `{name}` in params_file")
        return own

    def _file_meaning(self, key: str) -> dict[str, Any]:
        if key not in self._file_meanings:
            model, ours = self._pipeline.variant(key, {}) or self._pipeline.model, self.schema.meaning
            self._file_meanings[key] = {n: v for n, v in values_of(model, ours).items() if v != ours[n]}
        return self._file_meanings[key]
