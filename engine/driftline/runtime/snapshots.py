"""Stored state: a snapshot per key, and a checkpoint per partition.

Both are the msgpack array [format version, CRC-32 of the body, body], where the body is a msgpack
map in a binary. A reader gives defaults to fields that an older writer left out.
"""

import zlib
from collections.abc import Iterable
from typing import Any, TypeVar

import msgspec
import numpy as np

from driftline.errors import StateError
from driftline.numerics.jit import digest
from driftline.runtime.pipeline import Pipeline

FORMAT_VERSION = 1

Body = TypeVar("Body", bound=msgspec.Struct)


class Snapshot(msgspec.Struct):
    key: str
    layout: str  # fingerprint of the model and its state's fields
    offset: int  # of the last record that this covers
    steps: int
    scored: int
    time: int
    started: bool
    state: bytes  # the model's record, little-endian
    latches: dict[str, tuple[int, int, int, int, int, int]]  # by alert type, so that rules can change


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
        version, checksum, encoded = msgspec.msgpack.decode(stored, type=tuple[int, int, bytes])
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
        self._table, self._types = pipeline.table, list(pipeline.rules)
        self.layout = f"{pipeline.model.name}-{digest(_fields(pipeline.table.states.dtype))}"

    def save(self, row: int) -> bytes:
        table = self._table
        steps, scored, time, _, started = table.heads[row].item()
        latches = {
            name: latch
            for name, latch in zip(self._types, table.latches[row].tolist(), strict=True)
            if any(latch)
        }
        state = table.states[row : row + 1].view(np.uint8).tobytes()
        offset = int(table.offsets[row])
        return seal(
            Snapshot(table.keys[row], self.layout, offset, steps, scored, time, started, state, latches)
        )

    def load(self, entries: Iterable[bytes]) -> None:
        """All of `entries` are checked before any is used."""
        table, snapshots = self._table, [unseal(stored, Snapshot) for stored in entries]
        for snapshot in snapshots:
            self.check_layout(snapshot.layout)
            if len(snapshot.state) != table.states.itemsize:
                raise StateError("a snapshot is corrupt: its state has the wrong size")
        rows = table.rows_for([snapshot.key for snapshot in snapshots]).tolist()
        for row, snapshot in zip(rows, snapshots, strict=True):
            stream = table.heads["stream"][row]
            table.heads[row] = (snapshot.steps, snapshot.scored, snapshot.time, stream, snapshot.started)
            table.states[row : row + 1].view(np.uint8)[:] = np.frombuffer(snapshot.state, np.uint8)
            table.offsets[row] = snapshot.offset
            for position, name in enumerate(self._types):
                table.latches[row, position] = snapshot.latches.get(name, 0)

    def check_layout(self, stored: str) -> None:
        if stored != self.layout:
            raise StateError(
                f"the stored state is for another model or state size ({stored}, now {self.layout}); "
                "put back the model and the parameters that size its state"
            )
