"""Options that several commands share."""

import contextlib
import functools
import inspect
import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from driftline.errors import ConfigError

if TYPE_CHECKING:
    from driftline.cli.reading import InputFile


def flag(metavar: str | None, help: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, **limits)


def argument(metavar: str, help: str | None = None) -> Any:
    return typer.Argument(metavar=metavar, help=help)


ModelName = Annotated[str, argument("MODEL", "A model from `driftline models`.")]
File = Annotated[str, argument("FILE", "CSV, JSON, xlsx or Parquet, gzipped or not; - for standard input.")]
Source: TypeAlias = "InputFile"  # see `reads_a_file`
Set = Annotated[list[str] | None, flag("NAME=VALUE", "Set a parameter.", "--set")]
Params = Annotated[Path | None, flag("FILE", "Parameters from `driftline fit`. --set wins over them.")]
Threads = Annotated[int | None, flag("N", "Default: one per core.", min=1, max=1024)]
Output = Annotated[str | None, flag("FILE", "Write JSON Lines to this file.", "--output", "-o")]
Table = Annotated[str | None, flag("FILE", "Write to a .jsonl, .csv or .parquet file.", "--output", "-o")]
Plot = Annotated[str | None, flag("FILE", "Draw a .png, .svg or .html file.")]
PlotKey = Annotated[list[str] | None, flag("KEY", "Draw this key; repeat for more. Unset: the first 3.")]
PlotSpan = Annotated[str | None, flag("FROM..TO", "Draw only these times or steps. Either end is optional.")]


def pairs(where: str, items: list[str] | None) -> dict[str, str]:
    for item in items or ():
        if "=" not in item:
            raise ConfigError(f"{where} takes NAME=VALUE, not {item!r}")
    return {name.strip(): value for name, value in (item.split("=", 1) for item in items or ())}


def typed_pairs(where: str, items: list[str] | None) -> dict[str, Any]:
    """Values in TOML or JSON. Plain text needs no quotes."""
    return {name: _typed(value) for name, value in pairs(where, items).items()}


def _typed(text: str) -> Any:
    with contextlib.suppress(ValueError):
        return tomllib.loads(f"value = {text}")["value"]
    with contextlib.suppress(ValueError):
        return json.loads(text)
    return text


FILE_FLAGS = {
    "key": flag("COLUMN", "The column with each row's key."),
    "time": flag("COLUMN", "The column with each row's time."),
    "map": flag("INPUT=COLUMN", "Read an input from a column."),
    "wide": flag("INPUT", "Each column is a key, and its cells are this input."),
    "timezone": flag("ZONE", "The zone of times that name none, and of seasons. Default: UTC."),
    "time_unit": flag("UNIT", "Of numeric times: auto, s, ms, us, ns, year or spreadsheet."),
    "date_order": flag("ORDER", "Of dates like 01/02/24: dmy, mdy or ymd."),
    "decimal": flag("MARK", "The decimal mark: point or comma."),
    "repeated_hour": flag("WHICH", "For a local time that came twice: first or second."),
    "encoding": flag("NAME", "A legacy code page, such as cp1251."),
    "sheet": flag("NAME", "The sheet of an xlsx file."),
}


def reads_a_file(command: Callable[..., None]) -> Callable[..., None]:
    """Shows a command's parameter `source` as the argument FILE and the FILE_FLAGS, and builds it of them."""

    @functools.wraps(command)
    def wrapper(file: str, **given: Any) -> None:
        from driftline.cli.reading import InputFile
        from driftline.formats.records import Fields

        flags = {name: value for name in FILE_FLAGS if (value := given.pop(name)) is not None}
        fields = Fields.parse(flags | {"map": pairs("--map", flags.get("map"))})
        command(source=InputFile(file, fields), **given)

    own = inspect.signature(command).parameters.values()
    shown = [each.replace(name="file", annotation=File) if each.name == "source" else each for each in own]
    for name, option in FILE_FLAGS.items():
        kind: Any = Annotated[list[str] | None, option] if name == "map" else Annotated[str | None, option]
        shown.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind))
    wrapper.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in shown}
    return wrapper
