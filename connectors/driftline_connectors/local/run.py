"""One run of a local pipeline: read, process, commit.

A commit syncs the output files, then stores all changed state with the input position and the
files' sizes in one SQLite transaction. A restart cuts the files back to those sizes, so each row
of a file has its output exactly once, and so has each post that was answered. Standard input cannot
be read again, and so has no such guarantee.
"""

import contextlib
import itertools
import sys
import time
from collections.abc import Iterator
from dataclasses import astuple
from pathlib import Path

from driftline.errors import InputError, StateError
from driftline.formats.files.read_ahead import ReadAhead
from driftline.formats.files.reader import Row, as_records, read_rows
from driftline.formats.files.text import STANDARD_INPUT, TextSource
from driftline.runtime.config.plan import Plan
from driftline.runtime.connector import Host
from driftline.runtime.inbox import Inbox
from driftline.runtime.processing.outputs import TaskOutput
from driftline.runtime.processing.task import Task
from driftline_connectors.local.files import POSTS, located, output_files
from driftline_connectors.local.position import Position
from driftline_connectors.local.posted import process_post
from driftline_connectors.local.sinks import Sink, dead_letter_line
from driftline_connectors.local.store import Store

BATCHES_PER_COMMIT = 16  # at most; their outputs stay in memory until then
TICK_SECONDS = 0.5
POLL_SECONDS = 0.1
POSTED_BYTES = 2**18  # small posts share a commit, up to about this size
CAUGHT_UP_SECONDS = 1.0  # a file has no lag if its end was reached this recently


class Run:
    def __init__(self, plan: Plan, host: Host, store: Store, task: Task) -> None:
        self._plan, self._host, self._store, self._task = plan, host, store, task
        self._posted = plan.config.input == POSTS
        self._source = POSTS if self._posted else located(plan, plan.config.input)
        self._rereadable = self._source not in (STANDARD_INPUT, POSTS) and not Path(self._source).is_fifo()
        self._position = Position()
        self._pending: list[TaskOutput] = []
        self._committed_at, self._ticked_at = time.monotonic(), 0.0

    def run(self, started: float) -> None:
        self._find_position()
        for notice in self._task.journal.notices:
            self._host.log.warning(notice)
        with contextlib.ExitStack() as resources:
            self._sinks = [
                resources.enter_context(contextlib.closing(Sink(name))) for name in output_files(self._plan)
            ]
            if self._rereadable or self._posted:
                for sink, mark in zip(
                    self._sinks, self._task.journal.source.get("outputs", ()), strict=False
                ):
                    sink.roll_back(mark)
            self._commit()
            self._host.opened(0, self._task, time.monotonic() - started)
            self._host.partition_count = 1
            if self._posted:
                self._take_posts()
            else:
                self._read_files()
            self._commit(clean=True)

    def _take_posts(self) -> None:
        with contextlib.closing(Inbox()) as inbox:
            self._host.inbox, self._host.ready = inbox, True
            while not self._host.stopping.is_set():
                horizon, posts = time.time(), inbox.take(POSTED_BYTES, POLL_SECONDS)
                done = [process_post(self._task, post, self._plan.config.max_record_bytes) for post in posts]
                self._pending += [outputs for outputs, _ in done]
                if not (waiting := len(inbox)):
                    self._tick(horizon)
                if self._pending:
                    self._commit()
                self._host.behind(0, waiting)
                for post, (_, refusals) in zip(posts, done, strict=True):
                    post.outcome.set_result(refusals)

    def _read_files(self) -> None:
        self._host.ready = True
        while self._wait_for_file() and self._read_to_end() and self._plan.config.follow and self._rereadable:
            self._host.log.info("the input file was replaced; reading the new one")
            self._position = Position()
            self._commit()

    def _tick(self, horizon: float) -> None:
        if self._task.watches_the_clock and horizon - self._ticked_at > TICK_SECONDS:
            self._pending += filter(None, [self._task.tick(horizon)])
            self._ticked_at = horizon

    def _find_position(self) -> None:
        if not self._rereadable:
            return
        self._position = Position(*self._task.journal.source.get("position", ()))
        if self._position.rows and not (Path(self._source).exists() and self._position_is_in_file()):
            if not self._plan.config.follow:
                raise StateError(
                    f"{self._source} no longer begins with the {self._position.rows} rows already filtered; "
                    "to treat it as their continuation, set follow = true, "
                    "or give the pipeline a new name to start afresh"
                )
            self._host.log.warning(
                "the input file was replaced while stopped; reading the new one from its start"
            )
            self._position = Position()

    def _position_is_in_file(self) -> bool:
        with TextSource(self._source, self._plan.config.follow, wait=False) as source:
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
                horizon = source.drained_at  # read first: all rows from before it are then in the batch
                if (rows := reader.take()) is None:
                    if not self._plan.config.follow:
                        self._pending.append(self._task.end_of_input())
                    return True
                if rows:
                    self._pending.append(self._task.process(as_records(rows)))
                    self._position.advance(rows)
                self._tick(horizon)
                self._host.behind(0, 0 if time.time() - horizon < CAUGHT_UP_SECONDS else None)
                due = time.monotonic() - self._committed_at >= interval or self._task.gate.awaited
                if self._pending and (due or len(self._pending) >= BATCHES_PER_COMMIT):
                    self._commit()
            if not self._rereadable:
                source.cancel()
                with contextlib.suppress(InputError):
                    for rows in reader:
                        self._pending.append(self._task.process(as_records(rows)))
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
        self._task.journal.source = {"position": position, "outputs": [] if clean else marks}
        changes = self._task.journal.changes(flush=sys.maxsize)
        self._store.commit(changes)
        self._host.committed(
            self._pending, sum(len(value or b"") for _, value in changes), time.monotonic() - started
        )
        self._task.gate.open()
        self._pending, self._committed_at = [], time.monotonic()
