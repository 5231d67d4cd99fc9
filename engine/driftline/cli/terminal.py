"""Output for people: progress, rejected rows, and text that is safe to print."""

import contextlib
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from driftline.errors import ConfigError

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

    from driftline.formats.records import Problem

SHOWN_REJECTIONS = 20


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


def check_distinct(name: str, *others: str | None) -> None:
    path = Path(name)
    if not path.is_char_device() and any(
        other and Path(other).resolve() == path.resolve() for other in others
    ):
        raise ConfigError(f"{name} is used twice, and writing it would lose data")


class Rejections:
    """Reports bad rows on standard error: the first few of each kind in full, then a count."""

    def __init__(self, source: str) -> None:
        self._source = source
        self.counts = Counter[str]()

    def add(self, line: int, problem: "Problem") -> None:
        self.counts[problem.reason] += 1
        if self.counts[problem.reason] <= SHOWN_REJECTIONS:
            print(f"{self._source}, line {line}: {printable(problem.detail)}", file=sys.stderr)

    def summarise(self) -> None:
        if self.counts:
            kinds = ", ".join(f"{count:,} {reason}" for reason, count in self.counts.most_common())
            hint = (
                ". Sort each key's rows oldest first, or give --reorder-window; at a clock change, --timezone"
                if "late" in self.counts
                else ""
            )
            print(f"rejected {self.counts.total():,} of the rows: {kinds}{hint}", file=sys.stderr)
