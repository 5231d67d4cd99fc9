"""The files that `filter`, `smooth` and `simulate` write: tables and pictures."""

import contextlib
import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from driftline.cli.terminal import check_distinct, printable
from driftline.errors import ConfigError, InputError

if TYPE_CHECKING:
    from driftline.declare import Model
    from driftline.formats.writers.messages import Layout, Writer

Table = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="FILE", help="Write to a .jsonl, .csv or .parquet file."),
]
Plot = Annotated[str | None, typer.Option(metavar="FILE", help="Draw a .png, .svg or .html file.")]
PlotKey = Annotated[
    list[str] | None, typer.Option(metavar="KEY", help="Draw this key; repeat for more. Unset: the first 3.")
]
PlotSpan = Annotated[
    str | None,
    typer.Option(metavar="FROM..TO", help="Draw only these times or steps. Either end is optional."),
]
PICTURES = {".png": "png", ".svg": "svg", ".html": "html", ".htm": "html"}


def check_targets(tables: Sequence[str | None], plot: str | None, sources: Sequence[object]) -> None:
    """Before any work is done, and any file is emptied."""
    from driftline.formats.writers.messages import format_of

    for name in filter(None, tables):
        format_of(name)
    names = [name for name in (*tables, plot) if name and name != "-"]
    for i, name in enumerate(names):
        check_distinct(name, *names[:i], *(str(source) for source in sources if source))
        path = Path(name)
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ConfigError(f"cannot write {name}: name a file in a folder that you can write")


@contextlib.contextmanager
def table_writer(name: str | None, layout: "Layout") -> Iterator["Writer"]:
    """To standard output for None or "-". A run that is cut short still leaves a readable file."""
    from driftline.formats.writers.messages import format_of, writer_for

    with (
        Path(name).open("wb") if name and name != "-" else contextlib.nullcontext(sys.stdout.buffer) as file,
        contextlib.closing(writer_for(file, format_of(name or ""), layout)) as writer,
    ):
        yield writer


class Picture:
    """Give `recording` the run, and then `save`."""

    def __init__(self, name: str, model: "Model", keys: Sequence[str], span: str, timezone: str) -> None:
        from driftline.formats.times import zone_named
        from driftline.plotting.recording import Recording, Span

        self._path = Path(name)
        if self._path.suffix.lower() not in PICTURES:
            raise ConfigError(f"--plot {name}: end the name with .png, .svg or .html")
        if not importlib.util.find_spec("matplotlib"):
            raise ConfigError(
                "--plot needs matplotlib: run `pip install matplotlib`, or install the extra `plot`"
            )
        self.recording = Recording(model, keys, Span(span, zone_named(timezone)))

    def save(self, title: str) -> None:
        from driftline.plotting.figure import render

        recording, note = self.recording, ""
        drawn, within = recording.chosen(), "" if recording.span.text == ".." else " within --plot-span"
        missing = [key for key in recording.wanted if key not in drawn]
        if missing or not drawn:
            which = f"the key {_listed(missing)}" if missing else "the first keys"
            more = ", ..." if recording.key_count > len(recording.first_keys) else ""
            why = f"no rows to draw for {which}{within}; the keys are {_listed(recording.first_keys)}{more}"
            if not drawn:
                raise InputError(why)
            print(f"warning: {why}", file=sys.stderr)
        if not recording.wanted and recording.key_count > len(drawn):
            note = f"{len(drawn)} of {recording.key_count:,} keys; choose others with --plot-key."
        self._path.write_bytes(render(recording, PICTURES[self._path.suffix.lower()], title, note))
        if note:
            print(f"Drew {_listed(list(drawn))}: {note}", file=sys.stderr)


def picture_for(
    name: str | None, model: "Model", keys: list[str] | None, span: str | None, timezone: str
) -> Picture | None:
    if name is None and (keys or span):
        raise ConfigError("--plot-key and --plot-span need --plot FILE")
    return None if name is None else Picture(name, model, keys or (), span or "..", timezone)


def _listed(keys: Sequence[str]) -> str:
    return ", ".join(printable(repr(key)) for key in keys)
