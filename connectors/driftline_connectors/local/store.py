"""The SQLite file that holds the state of local pipelines."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from driftline.errors import StateError
from driftline.runtime.state.journal import Entry

STORE_VERSION = 1
APPLICATION_ID = 0x44524654  # "DRFT"
SCHEMA = """
CREATE TABLE IF NOT EXISTS entries (
    pipeline TEXT NOT NULL, key BLOB NOT NULL, value BLOB NOT NULL, PRIMARY KEY (pipeline, key)
);
"""


class Store:
    """One pipeline's entries. Several pipelines may share the file."""

    def __init__(self, path: Path, pipeline: str) -> None:
        self._path, self._pipeline = path, pipeline
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, timeout=60, check_same_thread=False)
            self._prepare()

    def _prepare(self) -> None:
        application, version, tables = self._db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != APPLICATION_ID:
            raise StateError(f"{self._path} is some other program's database; set another [local] state")
        if version > STORE_VERSION:
            raise StateError(f"{self._path} has format version {version}, which needs a newer Driftline")
        if not tables:
            self._db.executescript(
                f"BEGIN IMMEDIATE; PRAGMA application_id={APPLICATION_ID};"
                f"PRAGMA user_version={STORE_VERSION}; {SCHEMA} COMMIT;"
            )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise StateError(f"cannot use the state file {self._path}: {error}") from None

    def entries(self) -> Iterator[list[Entry]]:
        with self._explained():
            cursor = self._db.execute("SELECT key, value FROM entries WHERE pipeline = ?", [self._pipeline])
            while batch := cursor.fetchmany(256):
                yield batch

    def commit(self, changes: list[Entry]) -> None:
        with self._explained(), self._db:
            removed = ((self._pipeline, key) for key, value in changes if value is None)
            self._db.executemany("DELETE FROM entries WHERE pipeline = ? AND key = ?", removed)
            rows = ((self._pipeline, key, value) for key, value in changes if value is not None)
            self._db.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?, ?)", rows)

    def close(self) -> None:
        self._db.close()
