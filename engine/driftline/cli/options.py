"""Options that several commands share."""

import contextlib
import functools
import inspect
import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from driftline.errors import ConfigError

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A model from `driftline models`.")]
File = Annotated[
    str,
    typer.Argument(metavar="FILE", help="CSV, JSON, xlsx or Parquet, gzipped or not; - for standard input."),
]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter.")]
Params = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Parameters from `driftline fit`. --set wins over them.")
]
Threads = Annotated[int | None, typer.Option(min=1, max=1024, metavar="N", help="Default: one per core.")]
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


def _flag(metavar: str, help: str, kind: Any = str) -> Any:
    return Annotated[kind | None, typer.Option(metavar=metavar, help=help)]


FILE_FLAGS = {
    "key": _flag("COLUMN", "The column with each row's key."),
    "time": _flag("COLUMN", "The column with each row's time."),
    "map": _flag("INPUT=COLUMN", "Read an input from a column.", list[str]),
    "wide": _flag("INPUT", "Each column is a key, and its cells are this input."),
    "timezone": _flag("ZONE", "The zone of times that name none. Default: UTC."),
    "time_unit": _flag("UNIT", "Of numeric times: auto, s, ms, us, ns, year or spreadsheet."),
    "date_order": _flag("ORDER", "Of dates like 01/02/24: dmy, mdy or ymd."),
    "decimal": _flag("MARK", "The decimal mark: point or comma."),
    "repeated_hour": _flag("WHICH", "For a local time that came twice: first or second."),
    "encoding": _flag("NAME", "A legacy code page, such as cp1251."),
    "sheet": _flag("NAME", "The sheet of an xlsx file."),
}


def with_file_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the FILE_FLAGS, and passes them to it as its parameter `fields`."""

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        from driftline.formats.records import Fields

        flags = {name: value for name in FILE_FLAGS if (value := given.pop(name)) is not None}
        command(**given, fields=Fields.parse(flags | {"map": pairs("--map", flags.get("map"))}))

    own = [each for each in inspect.signature(command).parameters.values() if each.name != "fields"]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=flag)
        for name, flag in FILE_FLAGS.items()
    ]
    wrapper.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in own + added}
    return wrapper
