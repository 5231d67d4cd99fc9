"""The [local] table, and where a pipeline's files are."""

import contextlib
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

import filelock

from driftline.errors import StateError
from driftline.formats.files.text import STANDARD_INPUT
from driftline.runtime.config.plan import Plan
from driftline.runtime.connector import way_out
from driftline.runtime.processing.task import Task
from driftline.settings import Duration, Settings, setting
from driftline_connectors.local.store import Store

POSTS = "http"  # as an input


class LocalSettings(Settings):
    state: str = setting("driftline.db", "The SQLite file for state.", min_length=1)
    commit_interval: Duration = setting(timedelta(milliseconds=500), "The longest time between commits.")


def located(plan: Plan, name: str) -> str:
    return name if name == STANDARD_INPUT else str(plan.folder / Path(name).expanduser())


def output_files(plan: Plan) -> list[str]:
    return [located(plan, name) for name in plan.config.output_names(".jsonl")]


def state_file(plan: Plan) -> Path:
    return Path(located(plan, plan.settings.state))


def new_task(plan: Plan) -> Task:
    if plan.config.input == POSTS:
        return Task(plan, plan.config.fields, "json", "json")
    return Task(plan, plan.config.fields.after_renaming(), "json", "json")


@contextlib.contextmanager
def owning_state(plan: Plan) -> Iterator[tuple[Store, Task]]:
    """The pipeline's store and restored task, shut to every other process."""
    path, task = state_file(plan), new_task(plan)
    with contextlib.closing(Store(path, plan.config.name)) as store:
        lock = filelock.FileLock(f"{path}-{plan.config.name}.lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise StateError(f"another process is running this pipeline on {path}") from None
        try:
            try:
                for entries in store.entries():
                    task.journal.load(entries)
                task.journal.loaded()
            except StateError as error:
                raise way_out(error) from None
            yield store, task
        finally:
            lock.release()
