"""JSON Lines files that roll back to the last commit after a crash."""

import base64
import os
import stat
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import msgspec

from driftline.errors import DriftlineError
from driftline.formats.wire.encode import SCHEMA_VERSION
from driftline.runtime.processing.outputs import DeadLetter

STANDARD_OUTPUT = "-"


def _open(name: str) -> BinaryIO:
    if name == STANDARD_OUTPUT:
        return os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    return Path(name).open("ab")


class Sink:
    def __init__(self, name: str) -> None:
        self.name = name
        try:
            self._file = _open(name)
        except OSError as error:
            raise DriftlineError(f"cannot write {name}: {error.strerror}") from None
        self._regular = name != STANDARD_OUTPUT and stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)

    def roll_back(self, mark: list[int] | None) -> None:
        """Drop what was written after `mark`, unless this is no longer the same file."""
        now = self.sync()
        if mark and now and now[0] == mark[0] and now[1] > mark[1]:
            self._file.truncate(mark[1])

    def write(self, lines: Sequence[bytes]) -> None:
        if lines:
            self._file.write(b"\n".join(lines) + b"\n")

    def sync(self) -> list[int] | None:
        """Make all that was written durable; returns a mark of the file's identity and size."""
        self._file.flush()
        if not self._regular:
            return None
        os.fsync(self._file.fileno())
        status = os.fstat(self._file.fileno())
        return [status.st_ino, status.st_size]

    def close(self) -> None:
        self._file.close()


def dead_letter_line(letter: DeadLetter, source: str) -> bytes:
    line = {
        "schema_version": SCHEMA_VERSION,
        **letter.problem._asdict(),
        "source": source,
        "line": letter.offset,
    }
    line["key"] = letter.key and letter.key.decode(errors="replace")
    try:
        line["original"] = (letter.original or b"").decode()
    except UnicodeError:
        line["original_base64"] = base64.b64encode(letter.original or b"").decode()
    return msgspec.json.encode(line)
