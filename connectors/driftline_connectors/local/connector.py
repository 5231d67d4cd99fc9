"""The local connector: one file, standard input or HTTP posts, as a single partition."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from driftline.errors import ConfigError, DriftlineError, StateError
from driftline.formats.files.text import STANDARD_INPUT
from driftline.formats.records import FILE_SETTINGS
from driftline.runtime.connector import Connector, Host
from driftline.runtime.processing.task import Task
from driftline_connectors.local.files import (
    POSTS,
    LocalSettings,
    located,
    new_task,
    output_files,
    owning_state,
    state_file,
)
from driftline_connectors.local.run import Run
from driftline_connectors.local.store import Store


class LocalConnector(Connector):
    settings_type = LocalSettings

    @property
    def takes_posts(self) -> bool:
        return self.plan.config.input == POSTS

    def check(self) -> None:
        for setting in ("follow", *FILE_SETTINGS):
            if self.takes_posts and getattr(self.plan.config, setting):
                raise ConfigError(f'{setting}: applies to files, not to posts; a file named http is "./http"')
        if self.plan.config.each and not self.takes_posts:
            raise ConfigError("each: applies to messages, not to files")
        source = located(self.plan, self.plan.config.input)
        files = [source, located(self.plan, self.plan.settings.state), *output_files(self.plan)]
        paths = [Path(name).resolve() for name in files if name != STANDARD_INPUT]
        for path in paths:
            if paths.count(path) > 1 and not path.is_char_device():
                raise ConfigError(f"input: {path} is used for two things, among the input, outputs and state")
        if not (
            source == STANDARD_INPUT or self.takes_posts or self.plan.config.follow or Path(source).exists()
        ):
            raise ConfigError(f"input: there is no file {source}; if it is a topic, add a [kafka] table")

    def claims(self) -> list[str]:
        paths = [Path(name).resolve() for name in output_files(self.plan) if name != STANDARD_INPUT]
        files = [f"the file {path}" for path in paths if not path.is_char_device()]
        return files + ["standard input"] * (self.plan.config.input == STANDARD_INPUT)

    async def serve(self, host: Host) -> None:
        try:
            # It holds its thread to the end, and a few pipelines would use up the loop's shared pool.
            with ThreadPoolExecutor(1) as own:
                await asyncio.get_running_loop().run_in_executor(own, self._run, host)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise DriftlineError(f"cannot write the output or state: {error}") from None

    def _run(self, host: Host) -> None:
        started = time.monotonic()
        with owning_state(self.plan) as (store, task):
            Run(self.plan, host, store, task).run(started)

    async def read_state(self, salvage: bool) -> AsyncIterator[tuple[int, Task]]:
        path, task = state_file(self.plan), new_task(self.plan)
        if not path.exists():
            raise StateError(f"there is no file {path}; has the pipeline run yet?")
        with contextlib.closing(Store(path, self.plan.config.name)) as store:
            for entries in store.entries():
                task.journal.load(entries)
        if not salvage:
            task.journal.loaded()
        yield 0, task

    async def import_state(self, snapshots: dict[str, bytes]) -> None:
        with owning_state(self.plan) as (store, task):
            task.journal.adopt(list(snapshots.values()))
            store.commit(task.journal.changes())
