"""One file being read: its settings, what has been found out about it, and the shapes of its rows."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from driftline.declare import Model
from driftline.errors import InputError
from driftline.formats.columns import input_names
from driftline.formats.files.text import UNDECODED, TextSource, as_western
from driftline.formats.records import Fields, Problem

if TYPE_CHECKING:
    from driftline.formats.devices.exports import Export

UNTIMED = ...  # the time of a row that has none; unlike object(), it survives a spool

Line = tuple[int, bytes, str]  # number, original, text
Cells = tuple[int, bytes, list[Any] | Problem]  # a table's row: line number, original, cells
Raw = tuple[Any, Any, dict[str, Any] | Problem, int, bytes]  # key, time, inputs, line number, original


class Command(dict[str, Any]):
    """A message that passes through as it is."""


class AmbiguousError(Exception):
    """A cell has two readings, and nothing says which is meant."""

    def __init__(self, reason: str, cell: str, doubt: str) -> None:
        self.problem, self.doubt = Problem(reason, f"{cell!r} {doubt}"), doubt


def how_to_set(setting: str, *values: str) -> str:
    return f"give --{setting.replace('_', '-')} {' or '.join(values)} (in a config, `{setting}`)"


NAME_IT = how_to_set("encoding", "NAME") + ", such as cp1250, cp1251 or gbk"


@dataclass
class FileContext:
    """One file being read, and what its reader has found out about it."""

    source: TextSource
    fields: Fields
    model: Model | None
    limit: int
    quiet: bool = False
    time_heading: str = ""
    has_semicolons: bool = False
    is_export: bool = False  # from a glucose monitor, and so in no reliable order
    export: "Export | None" = None  # its layout, unless it is Nightscout's
    title: list[str] = field(default_factory=list)  # the cells above the header
    _noted: set[str] = field(default_factory=set)

    @property
    def takes_exports(self) -> bool:
        wanted = self.model is None or "glucose" in input_names(self.model)
        return wanted and not (self.fields.map or self.fields.wide)

    def lines(self) -> Iterator[Line]:
        for number, text in enumerate(self.source.lines(encoding=self.fields.encoding), 1):
            original = text.rstrip("\r\n").encode(errors="surrogateescape")
            if not text.isascii() and UNDECODED.search(text) and (western := as_western(text)):
                self.note(number, f"this is not UTF-8, so it is read as cp1252; if that is wrong, {NAME_IT}")
                text = western
            yield number, original, text

    def note(self, line: int, text: str) -> None:
        """Tell the user, once, of an assumption. The text is logged, so it quotes no data."""
        if not self.quiet and text not in self._noted:
            self._noted.add(text)
            logging.getLogger("driftline").warning("%s, line %d: %s", self.source.name, line, text)

    def refusal(self, line: int, error: AmbiguousError) -> InputError:
        place = f"{self.source.name}, line {line}"
        return InputError(f"{place}: {error.problem.detail}", for_logs=f"{place}: a cell {error.doubt}")
