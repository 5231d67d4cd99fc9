"""Settings that name a model's inputs, so that they can match a user's columns."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import BeforeValidator, Field

from driftline.declare.matrices import LARGEST_DIMENSION, listed

RESERVED = ("key", "time", "driftline")


def comma_list(value: object) -> list[object]:
    """A list, or text with commas."""
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else listed(value)


Names = Annotated[list[str], BeforeValidator(comma_list), Field(max_length=LARGEST_DIMENSION)]


def check_names(setting: str, columns: Sequence[str]) -> None:
    """`columns` are all of a model's inputs, or all of its outputs."""
    for i, name in enumerate(columns):
        if not name or name in (*RESERVED, *columns[:i]):
            raise ValueError(f"{setting}: the name {name!r} is empty or already in use")
