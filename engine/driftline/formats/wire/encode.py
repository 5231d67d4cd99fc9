"""Columns and rows out, as flat maps on the wire."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import msgpack
import msgspec
import numpy as np

from driftline.declare import Model
from driftline.declare.stepping import NO_TIME
from driftline.formats.keys import as_array
from driftline.formats.records import Fields, Problem, WireFormat
from driftline.formats.times import EARLIEST, LATEST, format_time, format_times
from driftline.formats.wire.decode import Problems, decode_key, decode_times
from driftline.numerics.jit import Array

SCHEMA_VERSION = 1

# For a message per observation, where msgspec is faster than msgpack. See docs/performance.md.
ENCODERS: dict[WireFormat, Callable[[Any], bytes]] = {
    "msgpack": msgspec.msgpack.Encoder().encode,
    "json": msgspec.json.Encoder().encode,
}


@dataclass
class EstimateBatch:
    """A batch of estimates in columns: one row per accepted observation, in the order they came."""

    model: Model
    keys: Sequence[str]
    times: Array  # (n,) int64 microseconds since 1970, or NO_TIME
    steps: Array  # (n,) how many observations the key had before
    values: Array  # (n, outputs) float64; NaN is unknown

    smoothed: tuple[str, ...] = ()  # the names of `values`, if they are a smoother's and not the filter's

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def names(self) -> tuple[str, ...]:
        return ("key", "time", *(self.smoothed or self.model.output_columns))

    def arrays(self) -> dict[str, Array]:
        """Each column by name. Times are datetime64, or step numbers if no row has a time."""
        untimed = bool((self.times == NO_TIME).all())
        times = self.steps if untimed else self.times.astype("M8[us]")
        columns = dict(zip(self.names, (as_array(self.keys), times, *self.values.T), strict=True))
        for name in () if untimed or self.smoothed else self.model.time_columns:
            whole = np.nan_to_num(columns[name]).astype(np.int64)
            columns[name] = np.where(np.isfinite(columns[name]), whole, NO_TIME).astype("M8[us]")
        return columns

    def messages(self) -> list[Any]:
        """One object per row, which `ENCODERS` write as a map."""
        return list(map(_message_type(self.names), *self.published_columns()))

    def rows(self) -> list[dict[str, Any]]:
        names = self.names
        return [dict(zip(names, row, strict=True)) for row in zip(*self.published_columns(), strict=True)]

    def published_columns(self) -> list[list[Any]]:
        """Key, time and each output as lists, with None for unknown."""
        columns = self.values.T.tolist()
        for row, column in np.argwhere(np.isnan(self.values)).tolist():
            columns[column][row] = None
        for name in () if self.smoothed else self.model.time_columns:
            column = self.model.output_columns.index(name)
            columns[column] = list(map(published_time, columns[column], self.times.tolist()))
        return [list(self.keys), self._published_times(), *columns]

    def _published_times(self) -> list[Any]:
        untimed = self.times == NO_TIME
        if untimed.all():
            return list(self.steps.tolist())
        times: list[Any] = format_times(np.where(untimed, 0, self.times))
        for i in np.flatnonzero(untimed).tolist():
            times[i] = int(self.steps[i])
        return times


def published_time(value: float | None, observed_at: int) -> str | int | None:
    """An output that holds a time, written as the observation's own time is."""
    if value is None or math.isnan(value):
        return None
    return int(value) if observed_at == NO_TIME else format_time(min(max(int(value), EARLIEST), LATEST))


@functools.cache
def _message_type(names: tuple[str, ...]) -> type[msgspec.Struct]:
    return msgspec.defstruct("Estimate", names, gc=False)


def encode_message(message: dict[str, Any], wire: WireFormat) -> bytes:
    """The same bytes as `ENCODERS` give, for alerts and tools. A Parquet cell may need the `default`."""
    if wire == "json":
        return msgspec.json.encode(message)
    return bytes(msgpack.packb(message, datetime=True, default=msgspec.to_builtins))


def json_lines(messages: Iterable[Any]) -> bytes:
    return msgspec.json.Encoder().encode_lines(messages)


def encode_row(
    key: object, message: dict[str, Any] | Problem, fields: Fields, wire: WireFormat
) -> tuple[bytes, bytes] | Problem:
    """A file's row as an input record, with its time in UTC so that the reader needs no zone."""
    if isinstance(message, Problem):
        return message
    if isinstance(name := decode_key(key), Problem):
        return name
    if "time" in message:
        problems: Problems = {}
        time = decode_times([message["time"]], fields, problems)[0]
        if problems:
            return problems[0]
        message = message | {"time": format_time(int(time))}
    # JSON would turn infinity into null, and a bad reading would pass as a missing one.
    message = {name: str(x) if isinstance(x, float) and math.isinf(x) else x for name, x in message.items()}
    try:
        return name.encode(), encode_message(message, wire)
    except (UnicodeError, OverflowError) as error:
        return Problem("undecodable", f"the row cannot be written as {wire}: {error}")
