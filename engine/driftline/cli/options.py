"""Options that several commands share."""

import contextlib
import json
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from driftline.errors import ConfigError

if TYPE_CHECKING:
    from driftline.formats.records import Fields

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model from `driftline models`.")]
File = Annotated[
    str, typer.Argument(metavar="FILE", help="CSV or JSON Lines, gzipped or not; - for standard input.")
]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter.")]
Params = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Parameters from `driftline fit`. --set wins over them.")
]
Threads = Annotated[int | None, typer.Option(min=1, max=1024, metavar="N", help="Default: one per core.")]
Key = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column with each row's key.")]
Time = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column with each row's time.")]
Map = Annotated[
    list[str] | None, typer.Option("--map", metavar="INPUT=COLUMN", help="Read an input from a column.")
]
Wide = Annotated[
    str | None, typer.Option(metavar="INPUT", help="Each column is a key, and its cells are this input.")
]
Timezone = Annotated[str, typer.Option(metavar="ZONE", help="The zone of times that name none.")]
TimeUnit = Annotated[str, typer.Option(metavar="UNIT", help="Of numeric times: auto, s, ms, us, ns or year.")]
Output = Annotated[
    str | None, typer.Option("--output", "-o", metavar="FILE", help="Write JSON Lines to this file.")
]


def pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    for item in items or ():
        if "=" not in item:
            raise ConfigError(f"{flag} takes NAME=VALUE, not {item!r}")
    return {name.strip(): value for name, value in (item.split("=", 1) for item in items or ())}


def typed_pairs(flag: str, items: list[str] | None) -> dict[str, Any]:
    """Values in TOML or JSON. Plain text needs no quotes."""
    return {name: _typed(value) for name, value in pairs(flag, items).items()}


def _typed(text: str) -> Any:
    with contextlib.suppress(ValueError):
        return tomllib.loads(f"value = {text}")["value"]
    with contextlib.suppress(ValueError):
        return json.loads(text)
    return text


def fields_from(
    key: str | None, time: str | None, map: list[str] | None, wide: str | None, timezone: str, time_unit: str
) -> "Fields":
    from driftline.formats.records import Fields

    named = {"key": key, "time": time, "map": pairs("--map", map), "wide": wide}
    return Fields.parse(named | {"timezone": timezone, "time_unit": time_unit})
