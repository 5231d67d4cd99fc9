"""What stored state says about itself: its fields, its version, and the settings it was made under."""

import json
import re
import zlib
from collections.abc import Iterable
from datetime import timedelta
from typing import Any, Self

import msgpack
import msgspec
import numpy as np

from driftline.declare import Model
from driftline.errors import StateError
from driftline.numerics.fingerprint import digest
from driftline.settings import Settings

OTHER_SHAPE = "the stored state is for another model or state size"
OTHER_MEANING = "the stored state would change its meaning"
DECIMAL = re.compile(r"-?\d+(\.\d+|(\.\d+)?e[-+]\d+)")


class Schema(msgspec.Struct):
    model: str
    version: int  # its `state_version`
    fields: list[Any]  # the state record, as the header of a .npy file describes one
    inputs: list[str]
    outputs: list[str]
    meaning: dict[str, Any]  # the values of its `state_settings`
    settings: dict[str, Any]  # single values as they are; of a list or table, only [a digest of its shape]

    @classmethod
    def of(cls, model: Model, layout: np.dtype) -> Self:
        settings = {
            name: [digest(DECIMAL.sub("", repr(value)))] if isinstance(value, list | dict) else value
            for name, value in values_of(model, type(model).model_fields).items()
            if name not in model.code_settings
        }
        columns = list(model.input_columns), list(model.output_columns)
        meaning = values_of(model, model.state_settings)
        return cls(model.name, model.state_version, layout.descr, *columns, meaning, settings)

    @property
    def layout(self) -> np.dtype:
        return np.lib.format.descr_to_dtype(self.fields)

    def packed(self) -> bytes:
        return zlib.compress(msgpack.packb(msgspec.structs.asdict(self)))

    @classmethod
    def unpacked(cls, packed: bytes) -> Self:
        try:
            schema = msgspec.convert(msgpack.unpackb(zlib.decompress(packed)), cls)
            np.frombuffer(b"", schema.layout)
        except (zlib.error, ValueError, TypeError) as error:
            raise StateError(f"the description of the stored state is corrupt: {error}") from None
        return schema


def layout_name(model: str, layout: np.dtype, version: int = 1) -> str:
    """Release 0.1.0 loads a state if this matches its own, and otherwise stops."""
    return f"{model}-{digest(_fields(layout))}" + (f"-v{version}" if version != 1 else "")


def names_checksum(names: Iterable[str]) -> int:
    return zlib.crc32(",".join(names).encode())


def values_of(model: Model, names: Iterable[str]) -> dict[str, Any]:
    """These attributes as plain data. An integer too long for MessagePack becomes its digits."""
    text = json.dumps({name: getattr(model, name) for name in names}, default=_plain, skipkeys=True)
    return dict(json.loads(text, parse_int=lambda digits: int(digits) if len(digits) < 19 else digits))


def _plain(value: object) -> object:
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.15g}s"
    return dict(value) if isinstance(value, Settings) else [repr(value).split(" at 0x")[0]]


def _fields(layout: np.dtype) -> object:
    """Names, offsets, types and shapes as plain tuples, whose repr does not depend on numpy's version."""
    if layout.fields is None:
        return layout.base.str, layout.shape, _fields(layout.base) if layout.base.fields else None
    return [(name, field[1], _fields(field[0])) for name, field in layout.fields.items()]
