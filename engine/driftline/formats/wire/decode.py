"""Records in, columns out. A bad record gets a Problem and never affects its neighbours.

Each column is first tried whole, and only one that holds something unusual is read cell by cell.
"""

import itertools
import math
import reprlib
import zlib
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import msgspec
import numpy as np

from driftline.declare import Input, Model
from driftline.declare.stepping import NO_TIME
from driftline.errors import ConfigError
from driftline.formats.columns import input_names
from driftline.formats.records import (
    CONTROL_FIELD,
    LARGEST_NUMBER,
    MAX_KEY_BYTES,
    MAX_NESTING,
    MAX_RECORD_BYTES,
    Fields,
    Observations,
    Problem,
    Records,
    WireFormat,
)
from driftline.formats.times import parse_alike, parse_time
from driftline.numerics.jit import Array
from driftline.settings import suggest, zone_named

Problems = dict[int, Problem]  # by position in the batch; a record's first problem stands

ABSENT = object()
NOT_A_MAP = Problem("undecodable", "the value should be a map, not list")
PLAIN_CELLS = {float, int, type(None)}
LOOKS_LIKE = {b"{": "JSON", b"[": "JSON", b"\0": "Avro"}  # by first byte
# msgspec is faster than msgpack here, and says at which byte a record goes wrong.
PARSERS: dict[str, Any] = {"msgpack": msgspec.msgpack.Decoder(), "json": msgspec.json.Decoder()}


def parse_value(
    value: object, wire: WireFormat, limit: int = MAX_RECORD_BYTES
) -> dict[str, Any] | list[Any] | Problem:
    if isinstance(value, dict | list | Problem):
        return value
    if not isinstance(value, bytes):
        return Problem("undecodable", "the record has no value")
    if len(value) > limit:
        return Problem("too_large", f"the record has {len(value)} bytes, and the limit is {limit}")
    try:
        content = PARSERS[wire].decode(value)
    except (msgspec.DecodeError, ValueError, RecursionError, OverflowError) as error:
        likely = LOOKS_LIKE.get(value[:1], wire)
        hint = f'; it looks like {likely}, so set format = "{likely.lower()}"' * (likely.lower() != wire)
        return Problem("undecodable", f"not valid {wire}: {error}{hint}")
    if not isinstance(content, dict | list):
        return Problem("undecodable", f"the value should be a map, not {type(content).__name__}")
    if _too_deep([content if isinstance(content, dict) else dict(enumerate(content))]):
        return Problem("too_large", f"the record nests deeper than {MAX_NESTING}")
    return content


def parse_message(value: object, wire: WireFormat, limit: int = MAX_RECORD_BYTES) -> dict[str, Any] | Problem:
    content = parse_value(value, wire, limit)
    return NOT_A_MAP if isinstance(content, list) else content


def parse_maps(values: Sequence[Any], wire: WireFormat, limit: int) -> list[dict[str, Any]] | None:
    """A whole batch at once, or None if any value is not a sound map."""
    if values and type(values[0]) is dict:
        return list(values) if set(map(type, values)) == {dict} else None
    try:
        if max(map(len, values), default=0) <= limit:
            messages = list(map(PARSERS[wire].decode, values))
            if set(map(type, messages)) <= {dict} and not _too_deep(messages):
                return messages
    except (msgspec.DecodeError, TypeError, ValueError, RecursionError, OverflowError):
        pass
    return None


def _too_deep(messages: list[dict[Any, Any]]) -> bool:
    level: list[Any] = list(itertools.chain.from_iterable(map(dict.values, messages)))
    for _ in range(MAX_NESTING):
        if not {list, dict} & set(map(type, level)):
            return False
        nested = (item for item in level if type(item) in (list, dict))
        level = [child for item in nested for child in (item.values() if type(item) is dict else item)]
    return True


def check_input_names(model: Model, fields: Fields) -> None:
    known = input_names(model)
    for name in [*fields.map, *filter(None, [fields.wide])]:
        if name not in known:
            raise ConfigError(f"{model.name} has no input {name!r}; {suggest(name, sorted(known))}")


class Decoder:
    """Takes each record's key, time and the model's inputs from its message, and checks them."""

    def __init__(
        self, model: Model, fields: Fields, wire: WireFormat = "msgpack", limit: int = MAX_RECORD_BYTES
    ) -> None:
        self._inputs, self._fields, self._wire, self._limit = model.inputs(), fields, wire, limit
        self._sources = {name: fields.map.get(name, name) for name in input_names(model)}

    def decode(self, records: Records) -> tuple[Observations, Problems]:
        problems: Problems = {}
        messages = self._messages(records, problems)
        keys = records.keys if self._fields.key is None else [m.get(self._fields.key) for m in messages]
        names = decode_keys(keys, problems)
        controls = {
            i: (names[i], messages[i])
            for i in itertools.compress(itertools.count(), [CONTROL_FIELD in m for m in messages])
            if i not in problems
        }
        times = self._times(messages, problems)
        columns = [
            decode_numbers(declared, name, cells, problems)
            for declared in self._inputs
            for name, cells in self._cells(declared, messages, problems).items()
        ]
        values = np.column_stack(columns)
        for i in np.flatnonzero(np.isnan(values).all(axis=1)).tolist():
            if not any(source in messages[i] for source in self._sources.values()):
                wanted, found = " or ".join(self._sources.values()), reprlib.repr(list(messages[i]))
                problems.setdefault(i, Problem("no_input", f"expected a field {wanted}, but found {found}"))
        observations = without(
            Observations(names, times, values, np.arange(len(names))), [*problems, *controls]
        )
        observations.controls = controls
        return observations, {i: problem for i, problem in problems.items() if i not in controls}

    def _messages(self, records: Records, problems: Problems) -> Sequence[dict[str, Any]]:
        values: Sequence[Any] = records.values
        if records.parsed:
            return values
        if (maps := parse_maps(values, self._wire, self._limit)) is not None:
            return maps
        messages: list[Any] = [parse_message(value, self._wire, self._limit) for value in values]
        for i, message in enumerate(messages):
            if isinstance(message, Problem):
                problems[i], messages[i] = message, {}
        return messages

    def _times(self, messages: Sequence[dict[str, Any]], problems: Problems) -> Array:
        name = self._fields.time or "time"
        missing = None if self._fields.time else ABSENT
        return decode_times([m.get(name, missing) for m in messages], self._fields, problems)

    def _cells(
        self, declared: Input, messages: Sequence[dict[str, Any]], problems: Problems
    ) -> dict[str, list[Any]]:
        """The cells of each of an input's columns. A vector may also come whole, as a list."""
        cells = {}
        for name in declared.columns:
            source = self._sources[name]
            cells[name] = [message.get(source) for message in messages]
        if declared.parts:
            source, size = self._sources[declared.name], len(declared.parts)
            wholes = cells.get(declared.name) or [message.get(source) for message in messages]
            usual = PLAIN_CELLS if size == 1 else {type(None)}
            for i, whole in () if set(map(type, wholes)) <= usual else enumerate(list(wholes)):
                if type(whole) is list and len(whole) == size:
                    for name, cell in zip(declared.parts, whole, strict=True):
                        cells[name][i] = cell
                elif whole is not None and size > 1:
                    problems.setdefault(
                        i, Problem("bad_value", f"{source} should be a list of {size} numbers")
                    )
        return cells


def without(observations: Observations, positions: Collection[int]) -> Observations:
    if not positions:
        return observations
    keep = np.ones(len(observations), bool)
    keep[list(positions)] = False
    return observations.take(keep)


def decode_keys(keys: Sequence[Any], problems: Problems) -> list[str]:
    try:
        encoded = list(map(str.encode, keys)) if keys and type(keys[0]) is str else keys
        if all(encoded) and max(map(len, encoded), default=0) <= MAX_KEY_BYTES:
            return list(map(bytes.decode, keys)) if encoded is keys else list(keys)
    except (TypeError, UnicodeError):
        pass
    names = [decode_key(key) for key in keys]
    for i, name in enumerate(names):
        if isinstance(name, Problem):
            problems.setdefault(i, name)
    return [name if isinstance(name, str) else "" for name in names]


def decode_key(key: object) -> str | Problem:
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        key = str(key)
    if key is None or (isinstance(key, str | bytes) and not key):
        return Problem("bad_key", "the record has no key")
    if not isinstance(key, str | bytes):
        return Problem("bad_key", f"the key should be text or a whole number, not {reprlib.repr(key)}")
    try:
        raw = key.encode() if isinstance(key, str) else key
        if len(raw) > MAX_KEY_BYTES:
            return Problem("bad_key", f"the key has {len(raw)} bytes, and the limit is {MAX_KEY_BYTES}")
        return raw.decode()
    except UnicodeError:
        return Problem("bad_key", "the key is not UTF-8 text")


def decode_times(cells: Sequence[Any], fields: Fields, problems: Problems) -> Array:
    if (whole := parse_alike(cells, fields.time_unit)) is not None:
        return whole
    zone, times = zone_named(fields.timezone), []
    previous, time = ABSENT, NO_TIME
    for i, cell in enumerate(cells):
        # Many keys often share a time, which is then parsed once.
        if type(cell) is not type(previous) or cell != previous:
            try:
                previous, time = cell, NO_TIME if cell is ABSENT else parse_time(cell, zone, fields.time_unit)
            except (ValueError, TypeError, OverflowError) as error:
                detail = "the time is missing" if cell is None else f"the time {reprlib.repr(cell)} {error}"
                problems.setdefault(i, Problem("bad_time", detail))
        times.append(time)
    return np.array(times, np.int64)


def decode_numbers(declared: Input, name: str, cells: Sequence[Any] | Array, problems: Problems) -> Array:
    if declared.is_label:
        if set(map(type, cells)) == {type(None)}:
            return np.full(len(cells), math.nan)
        return np.array([_label_number(cell) for cell in cells], float)
    column = _plain_numbers(cells)
    if column is None:
        column = np.full(len(cells), math.nan)
        for i, cell in enumerate(cells):
            if isinstance(cell, Real) and not isinstance(cell, bool):
                column[i] = math.inf if isinstance(cell, int) and cell.bit_length() > 1000 else cell
            elif isinstance(cell, str) and cell.strip().lower() in declared.words:
                column[i] = declared.words[cell.strip().lower()]
            elif cell is not None:
                problems.setdefault(
                    i, Problem("bad_value", f"{name} should be a number, not {reprlib.repr(cell)}")
                )
    usual = (
        not len(column)
        or -LARGEST_NUMBER <= np.fmin.reduce(column) <= np.fmax.reduce(column) <= LARGEST_NUMBER
    )
    for i in () if usual else np.flatnonzero(np.abs(column) > LARGEST_NUMBER).tolist():
        detail = f"{name} should be finite and within ±{LARGEST_NUMBER:g}, not {column[i]:g}"
        problems.setdefault(i, Problem("bad_value", detail))
    if declared.positive:
        for i in np.flatnonzero(column <= 0).tolist():
            problems.setdefault(i, Problem("bad_value", f"{name} should be above 0, not {column[i]:g}"))
    return column


def _label_number(cell: object) -> float:
    """Equal for 7, 7.0 and "7", since a label's type depends on the format that it came in."""
    if cell is None or cell != cell:
        return math.nan
    text = f"{cell:.17g}" if isinstance(cell, float) else str(cell)
    return float(zlib.crc32(text.encode(errors="replace")))


def _plain_numbers(cells: Sequence[Any] | Array) -> Array | None:
    if isinstance(cells, np.ndarray):
        return cells.astype(float, copy=False) if cells.dtype.kind in "fiu" else None
    try:
        return np.array(cells, float) if set(map(type, cells)) <= PLAIN_CELLS else None
    except OverflowError:
        return None
