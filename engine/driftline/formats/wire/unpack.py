"""Messages of any shape in, one flat map per observation out, ready for the `Decoder`.

A batch of flat maps is only parsed. Paths, lists and Nightscout entries go record by record.
What a record comes to never depends on its batch, so a replay finds the same observations.
"""

import itertools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

from driftline.declare import Model
from driftline.formats.columns import input_names
from driftline.formats.devices import nightscout
from driftline.formats.records import (
    CONTROL_FIELD,
    MAX_KEY_BYTES,
    MAX_OBSERVATIONS,
    MAX_RECORD_BYTES,
    RECORD_TIME,
    Fields,
    Problem,
    Records,
    WireFormat,
)
from driftline.formats.wire.decode import ABSENT, decode_key, decode_times, parse_maps, parse_value
from driftline.formats.wire.encode import ENCODERS
from driftline.models.health.glucose import Glucose

Message = dict[str, Any]
Scopes = tuple[Message, ...]  # the maps around an observation, innermost first


class _Part(NamedTuple):
    """One observation, with the key and value that its dead letter would have."""

    key: Any
    message: Message | Problem
    original: Any


def find(message: Any, path: str) -> Any:
    """The value at `a.b.0`, or ABSENT. A field whose own name has dots in it comes first."""
    if type(message) is dict and path in message:
        return message[path]
    name, dot, rest = path.partition(".")
    if type(message) is dict and name in message:
        inner = message[name]
    elif type(message) is list and name.isdecimal() and int(name) < len(message):
        inner = message[int(name)]
    else:
        return ABSENT
    return find(inner, rest) if dot else inner


class Unpacker:
    def __init__(
        self, model: Model, fields: Fields, wire: WireFormat = "msgpack", limit: int = MAX_RECORD_BYTES
    ) -> None:
        self._fields, self._wire, self._limit = fields, wire, limit
        self._time = fields.time or "time"
        inputs = [fields.map.get(name, name) for name in input_names(model)]
        self._paths = {path for path in (fields.key, self._time, *inputs) if path}
        self._nested = any("." in path for path in self._paths)
        self._reshapes = bool(self._nested or fields.each or self._time == RECORD_TIME)
        # Whoever names the time or an input has said how to read their messages.
        self._entry_unit = (
            model.unit if isinstance(model, Glucose) and not (fields.map or fields.time) else ""
        )
        self._met_lists = False  # only saves a batch from being parsed twice

    def unpack(self, records: Records, most: int = sys.maxsize) -> tuple[Records, int]:
        """A record for each observation, under its message's offset, and how many records were used.

        It stops after the record that brings the observations to `most`.
        """
        originals = records.originals or records.values
        if len(records) <= most and (maps := self._flat_maps(records)) is not None:
            return Records(records.keys, maps, records.offsets, originals, parsed=True), len(records)
        parts: list[_Part] = []
        offsets: list[int] = []
        self._met_lists, used = False, 0
        while used < len(records) and len(parts) < most:
            stamp = records.timestamps[used] if records.timestamps else -1
            found = self._parts(records.keys[used], records.values[used], originals[used], stamp)
            parts += found
            offsets += [records.offsets[used]] * len(found)
            used += 1
        keys, messages, shown = zip(*parts, strict=True) if parts else ((), (), ())
        return Records(keys, messages, offsets, shown), used

    def _flat_maps(self, records: Records) -> list[Message] | None:
        if self._reshapes or self._met_lists:
            return None
        maps = parse_maps(records.values, self._wire, self._limit)
        if not (maps and self._entry_unit) or nightscout.SIGNS.isdisjoint(
            itertools.chain.from_iterable(maps)
        ):
            return maps
        return None if any(map(nightscout.is_entry, maps)) else maps

    def _parts(self, key: Any, value: object, original: Any, stamp: int) -> list[_Part]:
        content = parse_value(value, self._wire, self._limit)
        if isinstance(content, Problem):
            return [_Part(key, content, original)]
        if isinstance(content, dict) and CONTROL_FIELD in content:
            return [_Part(key, self._command(content), original)]
        if isinstance(content, dict) and not self._fields.each:
            flat = self._flattened((content,), stamp)
            return [] if flat is None else [_Part(key, flat, original)]
        if not self._fields.key and isinstance(problem := decode_key(key), Problem):
            return [_Part(key, problem, original)]
        self._met_lists = True
        members = list(_members(content, self._fields.each, ()))
        if len(members) > MAX_OBSERVATIONS:
            detail = f"the record has {len(members)} observations, and the limit is {MAX_OBSERVATIONS}"
            return [_Part(key, Problem("too_large", detail), original)]
        parts = [part for member in members if (part := self._member(key, *member, stamp))]
        cells = [each.get(self._time, ABSENT) if isinstance(each, dict) else ABSENT for _, each, _ in parts]
        return [parts[i] for i in np.argsort(decode_times(cells, self._fields, {}), kind="stable").tolist()]

    def _member(self, key: Any, item: Any, scopes: Scopes | Problem, stamp: int) -> _Part | None:
        """Its dead letter holds the item alone: a copy of the message for each could be gigabytes."""
        flat = scopes if isinstance(scopes, Problem) else self._flattened(scopes, stamp)
        if flat is None:
            return None
        if self._fields.key:
            own = decode_key(flat.get(self._fields.key) if isinstance(flat, dict) else None)
            key = own if isinstance(own, str) else key and key[:MAX_KEY_BYTES]
        try:
            return _Part(key, flat, ENCODERS[self._wire](item))
        except (msgspec.EncodeError, TypeError, ValueError, OverflowError):
            return _Part(key, flat, None)

    def _flattened(self, scopes: Scopes, stamp: int) -> Message | Problem | None:
        """With each wanted path as a field's name. None if there is nothing to observe."""
        flat = scopes[0]
        if CONTROL_FIELD in flat:
            return Problem("bad_control", "a command should be a message of its own")
        if self._nested or len(scopes) > 1:
            flat = dict(flat)
            for path in sorted(self._paths.difference(flat)):
                for scope in scopes:
                    if (cell := find(scope, path)) is not ABSENT:
                        flat[path] = cell
                        break
        if self._time == RECORD_TIME:
            return flat | {RECORD_TIME: np.datetime64(stamp, "ms") if stamp >= 0 else None}
        if self._entry_unit and nightscout.is_entry(flat):
            read = nightscout.observation(flat, self._entry_unit)
            if isinstance(read, dict) and self._fields.key:
                read[self._fields.key] = flat.get(self._fields.key)
            return read
        return flat

    def _command(self, message: Message) -> Message:
        path = self._fields.key
        if not path or (key := find(message, path)) is ABSENT:
            return message
        return {name: cell for name, cell in message.items() if name != path.split(".")[0]} | {path: key}


def _members(node: Any, path: str | None, around: Scopes) -> Iterator[tuple[Any, Scopes | Problem]]:
    """Each item at `path`, through every list on the way, with the maps in which to find its fields."""
    for item in node if type(node) is list else [node]:
        if type(item) is not dict:
            yield item, Problem("undecodable", f"an observation should be a map, not {type(item).__name__}")
        elif not path:
            yield item, (item, *around)
        else:
            name, _, rest = (path, "", "") if path in item else path.partition(".")
            if item.get(name) is None:
                yield item, Problem("no_input", f"expected observations in a field {name}; see `each`")
            else:
                yield from _members(item[name], rest, (item, *around))
