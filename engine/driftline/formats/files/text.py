"""Lines of text from a file, a growing file or standard input, however they were saved."""

import codecs
import contextlib
import functools
import gzip
import io
import os
import re
import select
import shutil
import stat
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

from driftline.errors import InputError

Item = TypeVar("Item")

STANDARD_INPUT = "-"
LONGEST_LINE = 4 * 2**20  # characters; a longer one comes in pieces, each refused as too large
POLL_SECONDS = 0.05
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
UNDECODED = re.compile("[\udc80-\udcff]+")
SYMBOLS = "\xa0€£°µ–—‘’“”®™²³"


def encoding_of(start: bytes) -> str:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away; else UTF-8."""
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    if len(start) >= 4 and start[0:4:2].count(0) + start[1:4:2].count(0) == 2:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def as_western(text: str) -> str | None:
    """Undecoded bytes as cp1252, if they are lone accents or symbols. Other scripts have whole runs."""
    pieces, end = [], 0
    for run in UNDECODED.finditer(text):
        decoded = run[0].encode(errors="surrogateescape").decode("cp1252", "replace")
        neighbours = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        accents = decoded.isalpha() and len(decoded) <= 2 and re.search("[A-Za-z]", neighbours)
        if not accents and decoded.strip(SYMBOLS):
            return None
        pieces += [text[end : run.start()], decoded]
        end = run.end()
    return "".join(pieces) + text[end:]


class _RawSource(io.RawIOBase):
    """Bytes from a descriptor. When following, the end comes only once the file is replaced."""

    def __init__(self, file: io.FileIO, followed: Path | None, cancelled: threading.Event) -> None:
        self._file, self._followed, self.cancelled = file, followed, cancelled
        self.position, self.drained_at, self._mid_line = 0, 0.0, False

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
            last_read = not self._followed or self._replaced(self._followed)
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

    def _replaced(self, path: Path) -> bool:
        try:
            now = path.stat()
        except FileNotFoundError:
            return False
        return not os.path.samestat(now, os.fstat(self._file.fileno())) or now.st_size < self.position

    def close(self) -> None:
        self._file.close()
        super().close()


class TextSource(contextlib.AbstractContextManager["TextSource"]):
    """An open file or pipe, gzipped or not. Leaving its `with` block cancels any read in progress."""

    def __init__(self, name: str, follow: bool = False, wait: bool = True) -> None:
        """Without `wait`, a followed file gives the same rows, but only those that it has now."""
        self.name = "standard input" if name == STANDARD_INPUT else name
        try:
            self._file = io.FileIO(os.dup(sys.stdin.fileno()) if name == STANDARD_INPUT else name)
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror}") from None
        status = os.fstat(self._file.fileno())
        self.size, self.is_followed = status.st_size, follow and name != STANDARD_INPUT
        # A whole file has an end, and can be read again from its start.
        self.is_whole = stat.S_ISREG(status.st_mode) and not self.is_followed and self._file.tell() == 0
        followed = Path(name) if self.is_followed and wait else None
        self._raw = _RawSource(self._file, followed, threading.Event())
        self._closers = [self._raw]  # each closes its file when this source is dropped
        self._stream: Any = None
        self._progress: float | None = None

    def __exit__(self, *_: object) -> None:
        self.cancel()

    def cancel(self) -> None:
        """Make `lines` end after those already read, or raise InputError if the last is unfinished."""
        self._raw.cancelled.set()

    @property
    def bytes_read(self) -> int:
        return self._raw.position if self._progress is None else round(self.size * min(self._progress, 1))

    def tracking(self, rows: Iterable[Item], total: int) -> Iterator[Item]:
        """`bytes_read` follows these rows, for a reader that gives them only after taking all the bytes."""
        for count, row in enumerate(rows, 1):
            self._progress = count / total
            yield row

    @property
    def drained_at(self) -> float:
        """The last time that a live source had nothing more to give."""
        return self._raw.drained_at

    def first_bytes(self) -> bytes:
        """Up to four, after any gzip is undone. They are not consumed."""
        with self._explaining_errors():
            if self._stream is None:
                if self.is_whole:
                    self._file.seek(0)
                    self._raw = _RawSource(io.FileIO(os.dup(self._file.fileno())), None, self._raw.cancelled)
                self._stream = io.BufferedReader(
                    self._raw, 2**16 if self.is_whole else io.DEFAULT_BUFFER_SIZE
                )
                if self._stream.peek(2)[:2] == b"\x1f\x8b":
                    self._stream = gzip.GzipFile(fileobj=self._stream)
            return bytes(self._stream.peek(4)[:4])

    def lines(self, longest: int = LONGEST_LINE, encoding: str | None = None) -> Iterator[str]:
        """Each line with its ending. Bytes that do not decode survive as surrogate escapes."""
        marked = encoding_of(self.first_bytes())
        encoding = encoding if encoding and marked == "utf-8" else marked
        errors = "replace" if marked.startswith(("utf-16", "utf-32")) else "surrogateescape"
        stream, self._stream = self._stream, None
        with self._explaining_errors(), io.TextIOWrapper(stream, encoding, errors, newline="") as text:
            yield from iter(functools.partial(text.readline, longest), "")

    def seekable(self) -> IO[bytes]:
        """The content, for formats that keep their index at the end."""
        if self.is_followed:
            raise InputError(f"{self.name} is not text, so it cannot be followed")
        self.first_bytes()
        stream, self._stream = self._stream, None
        with self._explaining_errors(), stream:
            if self.is_whole and not isinstance(stream, gzip.GzipFile):
                self._file.seek(0)
                return self._file
            copy = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            shutil.copyfileobj(stream, copy)
            self._closers.append(_RawSource(copy, None, self._raw.cancelled))
            return copy

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, UnicodeError, zlib.error) as error:
            raise InputError(f"cannot read {self.name}: {error}") from None
