"""Lines of delimited text as cells. A broken row costs only itself."""

import csv
import re
from collections import deque
from collections.abc import Iterator

from driftline.formats.files.context import Cells, Line
from driftline.formats.records import Problem

DELIMITERS = "\t;,|"
LINES_IN_A_CELL = 20  # beyond this, an open quote is taken for a mistake
OPEN_QUOTE = Problem("undecodable", "a quote is not closed")


def delimiter_of(text: str) -> str:
    """The commonest outside quotes and brackets. A single column gets tabs, so its commas stay in it."""
    return max(DELIMITERS, key=re.sub(r'"[^"]*"|\([^)]*\)', "", text).count)


class Splitter:
    def __init__(self, delimiter: str) -> None:
        self.delimiter, self._next = delimiter, list[str]()
        lines = iter(self._next.pop, None)
        self._reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")

    def split(self, text: str) -> list[str] | None:
        """The cells of one row, or None if the text ends inside a quote."""
        self._next.append(text)
        try:
            return next(self._reader)
        except (IndexError, csv.Error):
            return None

    def rows(self, lines: Iterator[Line], width: int) -> Iterator[Cells]:
        unread, delimiter = deque[Line](), self.delimiter
        while line := unread.popleft() if unread else next(lines, None):
            number, original, text = line
            if '"' not in text:
                yield number, original, text.rstrip("\r\n").split(delimiter)
            elif (cells := self.split(text)) is not None:
                yield number, original, cells
            else:
                yield self._joined(line, unread, lines, width)

    def _joined(self, first: Line, unread: deque[Line], lines: Iterator[Line], width: int) -> Cells:
        """Join the lines of a quoted cell, without letting a stray quote swallow good rows."""
        taken = [first]
        while len(taken) <= LINES_IN_A_CELL and (line := unread.popleft() if unread else next(lines, None)):
            taken.append(line)
            if line[2].count('"') % 2 == 0 and len(self.split(line[2]) or ()) == width > 1:
                break
            if (cells := self.split("".join(text for *_, text in taken))) is not None:
                if len(cells) != width:
                    break
                return first[0], b"\n".join(original for _, original, _ in taken), cells
        unread.extendleft(reversed(taken[1:]))
        return first[0], first[1], OPEN_QUOTE
