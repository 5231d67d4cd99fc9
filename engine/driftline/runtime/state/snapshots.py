"""Stored state: a snapshot per key, and a checkpoint per partition.

Both are the msgpack array [format version, CRC-32 of the body, body], where the body is a msgpack
map in a binary. A reader gives defaults to fields that an older writer left out.
"""

import zlib
from collections.abc import Iterable
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np

from driftline.errors import ConfigError, StateError
from driftline.numerics.fingerprint import digest
from driftline.numerics.jit import Array
from driftline.runtime.processing.pipeline import Pipeline
from driftline.runtime.state.table import Held

FORMAT_VERSION = 1
ENVELOPE = msgspec.msgpack.Decoder(tuple[int, int, bytes])

Long = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
Count32 = Annotated[int, msgspec.Meta(ge=0, le=2**31 - 1)]
Body = TypeVar("Body", bound=msgspec.Struct)


class Snapshot(msgspec.Struct, omit_defaults=True):
    key: str
    layout: str  # fingerprint of the model and its state's fields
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


class Checkpoint(msgspec.Struct):
    layout: str
    settings: str  # fingerprint of everything that a replay depends on
    next_offset: int  # output is committed for all records before this
    replay_from: int  # snapshots cover all records before this
    keys: int
    source: dict[str, Any] = {}  # the connector's own notes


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


def _fields(layout: np.dtype) -> object:
    """A description of a record type that no numpy release can reword."""
    if layout.fields is None:
        return layout.base.str, layout.shape, _fields(layout.base) if layout.base.fields else None
    return [(name, field[1], _fields(field[0])) for name, field in layout.fields.items()]


class Snapshots:
    """Moves keys between a pipeline's table and bytes."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._table, self._types = pipeline, pipeline.table, list(pipeline.rules)
        self.layout = f"{pipeline.model.name}-{digest(_fields(pipeline.table.states.dtype))}"
        self._outputs = zlib.crc32(",".join(pipeline.model.output_columns).encode())

    def save(self, rows: list[int]) -> list[bytes]:
        table, stored = self._table, []
        states = self._state_bytes()
        columns = (table.heads[rows].tolist(), table.marks[rows].tolist(), table.latches[rows].tolist())
        for row, estimate, head, mark, latches in zip(rows, self._estimates(rows), *columns, strict=True):
            offset, seen_at, silent_since = mark
            steps, scored, time, _, started, _ = head
            snapshot = Snapshot(
                key=table.keys[row],
                layout=self.layout,
                offset=offset,
                steps=steps,
                scored=scored,
                time=time,
                started=started,
                state=states[row].tobytes(),
                latches={name: latch for name, latch in zip(self._types, latches, strict=True) if any(latch)},
                parameters=table.parameters.get(row, {}),
                held=table.held.get(row, []),
                seen_at=seen_at,
                silent_since=silent_since,
                estimate=estimate,
            )
            stored.append(seal(snapshot))
        return stored

    def load(self, entries: Iterable[bytes]) -> list[int]:
        """Returns their rows. All of `entries` are checked before any is used."""
        table, snapshots = self._table, [self.checked(stored) for stored in entries]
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
        return rows

    def _estimates(self, rows: list[int]) -> list[tuple[int, int, bytes] | None]:
        latest = self._table.latest[rows]
        columns = self._table.has_estimate(rows).tolist(), latest["time"].tolist(), latest["values"]
        return [
            (self._outputs, time, values.tobytes()) if known else None
            for known, time, values in zip(*columns, strict=True)
        ]

    def _load_estimates(self, rows: list[int], snapshots: list[Snapshot]) -> None:
        """Parameters can change a model's outputs and not its state. An old estimate is then dropped."""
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

    def checked(self, stored: bytes) -> Snapshot:
        snapshot = unseal(stored, Snapshot)
        self.check_layout(snapshot.layout)
        inputs = len(self._pipeline.model.input_columns)
        if len(snapshot.state) != self._table.states.itemsize or any(
            len(h.values) != inputs for h in snapshot.held
        ):
            raise StateError("a snapshot is corrupt: its state has the wrong size")
        try:
            self._pipeline.variant(snapshot.key, snapshot.parameters)
        except ConfigError as error:
            raise StateError(
                f"a key's own parameters no longer fit ({error}); put back the pipeline's"
            ) from None
        return snapshot

    def check_layout(self, stored: str) -> None:
        if stored != self.layout:
            raise StateError(
                f"the stored state is for another model or state size ({stored}, now {self.layout}); "
                "put back the model and the parameters that size its state"
            )
