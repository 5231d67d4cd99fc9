"""The files that the commands write: tables and pictures."""

import contextlib
import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from driftline.cli.terminal import check_distinct, printable
from driftline.declare import Model
from driftline.errors import ConfigError, InputError
from driftline.formats.writers.messages import Layout, Writer, format_of, writer_for
from driftline.plotting.recording import Recording, Span
from driftline.settings import zone_named

PICTURES = {".png": "png", ".svg": "svg", ".html": "html", ".htm": "html"}

Kept = TypeVar("Kept", bound=Recording)


def check_targets(tables: Sequence[str | None], plot: str | None, *sources: str | Path | None) -> None:
    """Before any work is done, and any file is emptied."""
    for name in filter(None, tables):
        format_of(name)
    names = [name for name in (*tables, plot) if name and name != "-"]
    for i, name in enumerate(names):
        check_distinct(name, *names[:i], *sources)
        path = Path(name)
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ConfigError(f"cannot write {name}: name a file in a folder that you can write")


@contextlib.contextmanager
def table_writer(name: str | None, layout: Layout) -> Iterator[Writer]:
    """To standard output for None or "-". A run that is cut short still leaves a readable file."""
    with (
        Path(name).open("wb") if name and name != "-" else contextlib.nullcontext(sys.stdout.buffer) as file,
        contextlib.closing(writer_for(file, format_of(name or ""), layout)) as writer,
    ):
        yield writer


def recording_for(
    plot: str | None, model: Model, keys: list[str] | None, span: str | None, timezone: str, kind: type[Kept]
) -> Kept | None:
    """What to keep of a run for `save_picture`, if the flags ask for one."""
    if plot is None:
        if keys or span:
            raise ConfigError("--plot-key and --plot-span need --plot FILE")
        return None
    if Path(plot).suffix.lower() not in PICTURES:
        raise ConfigError(f"--plot {plot}: end the name with .png, .svg or .html")
    need_matplotlib("--plot")
    return kind(model, keys or (), Span(span or "..", zone_named(timezone)))


def need_matplotlib(what: str) -> None:
    if not importlib.util.find_spec("matplotlib"):
        raise ConfigError(
            f"{what} needs matplotlib: run `pip install matplotlib`, or install the extra `plot`"
        )


def save_picture(plot: str, recording: Recording, title: str, clock: str = "") -> None:
    from driftline.plotting.figure import render

    path, drawn, note = Path(plot), recording.chosen(), ""
    missing = [key for key in recording.wanted if key not in drawn]
    if missing or not drawn:
        which = f"the key {listed(missing)}" if missing else "the first keys"
        within = "" if recording.span.text == ".." else " within --plot-span"
        more = ", ..." if recording.key_count > len(recording.first_keys) else ""
        why = f"no rows to draw for {which}{within}; the keys are {listed(recording.first_keys)}{more}"
        if not drawn:
            raise InputError(why)
        print(f"warning: {why}", file=sys.stderr)
    if not recording.wanted and recording.key_count > len(drawn):
        note = f"{len(drawn)} of {recording.key_count:,} keys; choose others with --plot-key."
    path.write_bytes(render(recording, PICTURES[path.suffix.lower()], title, note, clock))
    if note:
        print(f"Drew {listed(list(drawn))}: {note}", file=sys.stderr)


def listed(keys: Sequence[str]) -> str:
    return ", ".join(printable(repr(key)) for key in keys)
