"""The local connector: one file or standard input, as a single partition.

A commit syncs the output files, then stores all changed state with the input position and the
files' sizes in one SQLite transaction. A restart cuts the files back to those sizes, so each row
of a file has its output exactly once. Standard input cannot be read again, and so has no such
guarantee.
"""

import asyncio
import contextlib
import itertools
import sys
import time
from collections.abc import Iterator
from dataclasses import astuple
from datetime import timedelta
from pathlib import Path

import filelock

from driftline.errors import ConfigError, DriftlineError, StateError
from driftline.formats.read_ahead import ReadAhead
from driftline.formats.tables import Row, as_records, read_rows
from driftline.formats.text import STANDARD_INPUT, TextSource
from driftline.runtime.config import Plan
from driftline.runtime.connector import Connector, Host
from driftline.runtime.task import Outputs, Task
from driftline.settings import Duration, Settings, setting
from driftline_connectors.local.position import Position
from driftline_connectors.local.sinks import Sink, dead_letter_line
from driftline_connectors.local.store import Store

BATCHES_PER_COMMIT = 16  # at most; their outputs stay in memory until then


class LocalSettings(Settings):
    state: str = setting("driftline.db", "The SQLite file for state.", min_length=1)
    commit_interval: Duration = setting(timedelta(milliseconds=500), "The time between commits.")


def _located(plan: Plan, name: str) -> str:
    return name if name == STANDARD_INPUT else str(plan.folder / Path(name).expanduser())


def _output_files(plan: Plan) -> list[str]:
    return [_located(plan, name) for name in plan.config.output_names(".jsonl")]


class LocalConnector(Connector):
    settings_type = LocalSettings

    def check(self) -> None:
        source = _located(self.plan, self.plan.config.input)
        files = [source, _located(self.plan, self.plan.settings.state), *_output_files(self.plan)]
        paths = [Path(name).resolve() for name in files if name != STANDARD_INPUT]
        for path in paths:
            if paths.count(path) > 1 and not path.is_char_device():
                raise ConfigError(f"input: {path} is used for two things, among the input, outputs and state")
        if source != STANDARD_INPUT and not self.plan.config.follow and not Path(source).exists():
            raise ConfigError(f"input: there is no file {source}; if it is a topic, add a [kafka] table")

    def claims(self) -> list[str]:
        paths = [Path(name).resolve() for name in _output_files(self.plan) if name != STANDARD_INPUT]
        files = [f"the file {path}" for path in paths if not path.is_char_device()]
        return files + ["standard input"] * (self.plan.config.input == STANDARD_INPUT)

    async def serve(self, host: Host) -> None:
        try:
            await asyncio.to_thread(_Run(self.plan, host).run)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise DriftlineError(f"cannot write the output or state: {error}") from None


class _Run:
    def __init__(self, plan: Plan, host: Host) -> None:
        self._plan, self._host = plan, host
        self._source = _located(plan, plan.config.input)
        self._rereadable = self._source != STANDARD_INPUT and not Path(self._source).is_fifo()
        self._task = Task(plan, plan.config.fields.after_renaming(), "json", "json")
        self._position = Position()
        self._pending: list[Outputs] = []
        self._committed_at = time.monotonic()

    def run(self) -> None:
        state, started = Path(_located(self._plan, self._plan.settings.state)), time.monotonic()
        with contextlib.ExitStack() as resources:
            self._store = resources.enter_context(contextlib.closing(Store(state, self._plan.config.name)))
            try:
                resources.enter_context(
                    filelock.FileLock(f"{state}-{self._plan.config.name}.lock", timeout=0)
                )
                self._restore()
            except filelock.Timeout:
                raise StateError(f"another process is running this pipeline on {state}") from None
            except StateError as error:
                raise StateError(
                    f"{error}. Or, to start afresh from the prior, give the pipeline a new name"
                ) from None
            self._sinks = [
                resources.enter_context(contextlib.closing(Sink(name))) for name in _output_files(self._plan)
            ]
            if self._rereadable:
                for sink, mark in zip(self._sinks, self._task.source.get("outputs", ()), strict=False):
                    sink.roll_back(mark)
            self._commit()
            self._host.opened(0, self._task, time.monotonic() - started)
            self._host.ready = True
            while (
                self._wait_for_file()
                and self._read_to_end()
                and self._plan.config.follow
                and self._rereadable
            ):
                self._host.log.info("the input file was replaced; reading the new one")
                self._position = Position()
                self._commit()
            self._commit(clean=True)

    def _restore(self) -> None:
        for entries in self._store.entries():
            self._task.load(entries)
        self._task.loaded()
        if not self._rereadable:
            return
        self._position = Position(*self._task.source.get("position", ()))
        if self._position.rows and not (Path(self._source).exists() and self._position_is_in_file()):
            if not self._plan.config.follow:
                raise StateError(
                    f"{self._source} no longer begins with the {self._position.rows} rows already filtered; "
                    "to treat it as their continuation, set follow = true"
                )
            self._host.log.warning(
                "the input file was replaced while stopped; reading the new one from its start"
            )
            self._position = Position()

    def _position_is_in_file(self) -> bool:
        with TextSource(self._source) as source:
            return self._position.is_in(self._rows(source))

    def _rows(self, source: TextSource) -> Iterator[Row]:
        config = self._plan.config
        return read_rows(source, config.fields, self._plan.model, config.max_record_bytes)

    def _wait_for_file(self) -> bool:
        if self._source != STANDARD_INPUT and not Path(self._source).exists():
            self._host.log.warning(f"the file {self._source} does not exist; waiting for it")
            while not (Path(self._source).exists() or self._host.stopping.is_set()):
                time.sleep(0.1)
        return not self._host.stopping.is_set()

    def _read_to_end(self) -> bool:
        """False if the daemon stopped first."""
        interval = self._plan.settings.commit_interval.total_seconds()
        with (
            TextSource(self._source, self._plan.config.follow and self._rereadable) as source,
            ReadAhead(itertools.islice(self._rows(source), self._position.rows, None)) as reader,
        ):
            while not self._host.stopping.is_set():
                if (rows := reader.take()) is None:
                    return True
                if rows:
                    self._pending.append(self._task.process(as_records(rows)))
                    self._position.advance(rows)
                due = time.monotonic() - self._committed_at >= interval
                if self._pending and (due or len(self._pending) >= BATCHES_PER_COMMIT):
                    self._commit()
        return False

    def _commit(self, clean: bool = False) -> None:
        started, (estimates, alerts, dead_letters) = time.monotonic(), self._sinks
        for outputs in self._pending:
            estimates.write(outputs.estimates.values)
            alerts.write(outputs.alerts.values)
            dead_letters.write([dead_letter_line(letter, self._source) for letter in outputs.dead_letters])
        marks = [sink.sync() for sink in self._sinks]
        position = astuple(self._position if self._rereadable else Position())
        # After a clean stop nothing needs rolling back, whatever is done to the files meanwhile.
        self._task.source = {"position": position, "outputs": [] if clean else marks}
        changes = self._task.changes(flush=sys.maxsize)
        self._store.commit(changes)
        self._host.committed(
            self._pending, sum(len(value) for _, value in changes), time.monotonic() - started
        )
        self._pending, self._committed_at = [], time.monotonic()
