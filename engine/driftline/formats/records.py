"""The shapes that a batch takes on its way in."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pydantic import field_validator

from driftline.formats.times import TimeUnit
from driftline.numerics.jit import Array
from driftline.settings import Settings, setting, zone_named

WireFormat = Literal["msgpack", "json"]
InputFormat = Literal["msgpack", "json", "avro"]

MAX_KEY_BYTES = 256
MAX_RECORD_BYTES = 65_536
MAX_NESTING = 16
MAX_OBSERVATIONS = 10_000  # in one message
RECORD_TIME = "$timestamp"  # as the `time` setting: the record's own timestamp
CONTROL_FIELD = "driftline"
LARGEST_NUMBER = 1e100  # squares and their sums must stay finite
FILE_SETTINGS = ("wide", "date_order", "decimal", "repeated_hour", "encoding", "sheet")
REASONS = (
    "undecodable",
    "too_large",
    "bad_key",
    "bad_time",
    "bad_value",
    "no_input",
    "late",
    "duplicate",
    "future",
    "too_many_keys",
    "bad_control",
)


class Problem(NamedTuple):
    """Why a record was refused. `reason` is one of REASONS, so it can label a metric."""

    reason: str
    detail: str


class Fields(Settings):
    """Where an observation's parts are found, and how its time is written."""

    key: str | None = setting(None, "The field or column with the key. Unset: the record's key.")
    time: str | None = setting(None, "The field or column with the time. Unset: `time`, if it is there.")
    map: dict[str, str] = setting({}, "The field or column for each input that goes by another name.")
    each: str | None = setting(None, "For messages: the field with a list of observations.", min_length=1)
    wide: str | None = setting(None, "For a table with a column per key: the input that its cells hold.")
    timezone: str = setting("UTC", "The zone of times that name none, and of seasons.")
    time_unit: TimeUnit = setting("auto", "The unit of numeric times. `auto` goes by their size.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = setting(
        None, "For a file with dates like 01/02/24. Unset: as its other dates show."
    )
    decimal: Literal["point", "comma"] | None = setting(
        None, "A file's decimal mark. Unset: as its numbers show."
    )
    repeated_hour: Literal["first", "second"] | None = setting(
        None, "For a file's local time that came twice, where the order of rows does not tell."
    )
    encoding: str | None = setting(None, "A file's code page, such as `cp1251`. Unset: Unicode or `cp1252`.")
    sheet: str | None = setting(None, "The sheet of an xlsx file. Unset: the first that has the columns.")

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError('should be an encoding such as "cp1251"') from None
        return name

    @field_validator("timezone")
    @classmethod
    def _check_zone(cls, name: str) -> str:
        zone_named(name)
        return name

    def after_renaming(self) -> "Fields":
        """For messages from a file reader, which has already put each part under its own name."""
        return Fields(timezone=self.timezone, time_unit=self.time_unit)


@dataclass
class Records:
    """A batch as it arrives. A value is encoded bytes, a parsed map or list, or a reader's Problem."""

    keys: Sequence[bytes | str | None]
    values: Sequence[bytes | dict[str, Any] | list[Any] | Problem | None]
    offsets: Sequence[int]  # Kafka offsets, or line numbers
    originals: Sequence[Any] | None = None  # where `values` are no longer the bytes that came in
    timestamps: Sequence[int] = ()  # when each was produced, in milliseconds, if that is known
    parsed: bool = False  # every value is known to be a map

    def __len__(self) -> int:
        return len(self.values)

    def after(self, count: int) -> "Records":
        """All but the first `count`."""
        originals = self.originals and self.originals[count:]
        return Records(
            self.keys[count:], self.values[count:], self.offsets[count:], originals, self.timestamps[count:]
        )


@dataclass
class Observations:
    """The valid records of a batch, in columns."""

    keys: Sequence[str]
    times: Array  # (n,) int64 microseconds since 1970, or NO_TIME
    values: Array  # (n, inputs) float64; NaN is missing
    index: Array  # (n,) where each stood among the records
    # Commands, by position: the key and the message.
    controls: dict[int, tuple[str, dict[str, Any]]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, keep: Array) -> "Observations":
        """Those where the mask `keep` is true."""
        keys = list(itertools.compress(self.keys, keep.tolist()))
        return Observations(keys, self.times[keep], self.values[keep], self.index[keep])
