"""Output for people: progress, and text that is safe to print."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from driftline.errors import ConfigError

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress


def printable(value: Any) -> str:
    """Short, and without control characters: keys come from outside."""
    if isinstance(value, list):
        return ",".join(map(printable, value)) or "-"
    text = "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else ascii(text)[1:-1]


def console(stderr: bool = False) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def progress_bar(hidden: bool = False) -> "Progress":
    from rich.progress import Progress

    return Progress(
        console=console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=hidden or not sys.stderr.isatty(),
    )


@contextlib.contextmanager
def one_bar(description: str, total: float | None, hidden: bool = False) -> Iterator[Callable[..., None]]:
    """Gives a function that takes the bar's new `description` or `completed`, or how far to `advance`."""
    with progress_bar(hidden) as progress:
        yield functools.partial(progress.update, progress.add_task(description, total=total))


@contextlib.contextmanager
def writing(name: str | None, *others: str | None) -> Iterator[BinaryIO]:
    """A JSON Lines file, or standard output for None or "-". It must not be one of `others`."""
    if name in (None, "-"):
        yield sys.stdout.buffer
        return
    path = Path(str(name))
    if path.suffix.lower() in (".csv", ".tsv", ".parquet", ".xlsx", ".gz"):
        raise ConfigError(f"{name}: the output is JSON Lines, so name it .jsonl")
    check_distinct(str(name), *others)
    with path.open("wb") as file:
        yield file


def check_distinct(name: str, *others: str | Path | None) -> None:
    path = Path(name).resolve()
    if not path.is_char_device() and any(other and Path(other).resolve() == path for other in others):
        raise ConfigError(f"{name} is used twice, and writing it would lose data")
