"""Where a pipeline stands in its input file, and finding that place again."""

import itertools
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from driftline.formats.files.reader import Row


@dataclass
class Position:
    """Rows rather than bytes, so that it holds for any encoding or compression."""

    rows: int = 0
    checksum: int = 0

    def advance(self, rows: Iterable[Row]) -> None:
        for row in rows:
            self.rows += 1
            self.checksum = zlib.crc32(row.original, self.checksum)

    def is_in(self, rows: Iterator[Row]) -> bool:
        """Whether `rows` begin with exactly those that were read before."""
        seen = Position()
        seen.advance(itertools.islice(rows, self.rows))
        return seen == self
