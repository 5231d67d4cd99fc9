"""Lines of text from a file, a growing file or standard input, however they were saved."""

import codecs
import gzip
import io
import os
import select
import sys
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from driftline.errors import InputError

STANDARD_INPUT = "-"
LONGEST_LINE = 4 * 2**20  # characters; a longer one comes in pieces, each refused as too large
POLL_SECONDS = 0.05
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def encoding_of(start: bytes) -> str:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away; else UTF-8."""
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    if len(start) >= 4 and start[0:4:2].count(0) + start[1:4:2].count(0) == 2:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


class _RawSource(io.RawIOBase):
    """Bytes from a descriptor. When following, the end comes only once the file is replaced."""

    def __init__(self, name: str, follow: bool) -> None:
        self._path, self._follow = Path(name), follow and name != STANDARD_INPUT
        self._file = io.FileIO(os.dup(sys.stdin.fileno()) if name == STANDARD_INPUT else name)
        self.size, self.position = os.fstat(self._file.fileno()).st_size, 0
        self.drained_at, self._mid_line = 0.0, False
        self.cancelled = threading.Event()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            if self.cancelled.is_set():
                # Finish the line in hand and take no more, since a pipe cannot give it again.
                if not self._mid_line:
                    return 0
                buffer = memoryview(buffer)[:1]
            # Looking before the read means that nothing written just before a rotation is missed.
            last_read = not self._follow or self._replaced()
            looked_at = time.time()
            if select.select([self._file], [], [], POLL_SECONDS)[0]:
                count = self._file.readinto(buffer) or 0
                if count or last_read:
                    self.position += count
                    self._mid_line = count > 0 and buffer[count - 1] != ord("\n")
                    return count
                self.cancelled.wait(POLL_SECONDS)
            self.drained_at = looked_at
            if self.cancelled.is_set() and self._mid_line:
                raise OSError("reading was cancelled")

    def _replaced(self) -> bool:
        try:
            now = self._path.stat()
        except FileNotFoundError:
            return False
        return not os.path.samestat(now, os.fstat(self._file.fileno())) or now.st_size < self.position

    def close(self) -> None:
        self._file.close()
        super().close()


class TextSource:
    def __init__(self, name: str, follow: bool = False) -> None:
        self.name = "standard input" if name == STANDARD_INPUT else name
        try:
            self._raw = _RawSource(name, follow)
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cancel()

    def cancel(self) -> None:
        """Make `lines` end after those already read, or raise InputError if the last is unfinished."""
        self._raw.cancelled.set()

    @property
    def size(self) -> int:
        return self._raw.size

    @property
    def bytes_read(self) -> int:
        return self._raw.position

    @property
    def drained_at(self) -> float:
        """The last time that a live source had nothing more to give."""
        return self._raw.drained_at

    def lines(self, longest: int = LONGEST_LINE) -> Iterator[str]:
        """Each line with its ending. Bytes that do not decode survive as surrogate escapes."""
        try:
            with io.BufferedReader(self._raw) as buffered:
                stream: Any = (
                    gzip.GzipFile(fileobj=buffered) if buffered.peek(2)[:2] == b"\x1f\x8b" else buffered
                )
                encoding = encoding_of(stream.peek(4)[:4])
                errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
                text = io.TextIOWrapper(stream, encoding, errors, newline="")
                while line := text.readline(longest):
                    yield line
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot read {self.name}: {error}") from None
