"""The interface between the engine and a source of records.

A connector is found under the entry point group `driftline.connectors`, and its name is also its
table in the config. It opens a `Task` for each partition that it owns, feeds it `Records`, and
stores the task's outputs and `journal.changes()` atomically. It never looks inside any of them.
After each commit it calls `host.committed`, and then `task.gate.open()`.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable
from typing import Any, ClassVar, Protocol, TypeVar

from driftline.errors import StateError
from driftline.runtime.config.plan import Plan
from driftline.runtime.inbox import Inbox
from driftline.runtime.processing.outputs import TaskOutput
from driftline.runtime.processing.task import Task
from driftline.settings import Settings

Result = TypeVar("Result")


class Host(Protocol):
    """What the daemon offers one pipeline's connector."""

    stopping: asyncio.Event
    log: Any  # a structlog logger; keys and readings must stay out of it
    ready: bool  # set by the connector, and served as /readyz
    partition_count: int | None  # set by the connector: of the whole input, whoever holds them
    inbox: Inbox | None  # set by a connector that takes HTTP posts

    def opened(self, partition: int, task: Task, seconds: float) -> None:
        """A partition's state has been restored, and it is live."""

    def committed(self, outputs: list[TaskOutput], state_bytes: int, seconds: float) -> None:
        """These outputs are now durable."""

    def interrupted(self, partition: int, why: str) -> None:
        """A commit failed, or this worker was fenced. The partition will be restored."""

    def behind(self, partition: int, records: int | None) -> None:
        """How much input waits. None if that is not known."""

    def closed(self, partition: int) -> None: ...


class Connector(ABC):
    settings_type: ClassVar[type[Settings]]
    shares_work: ClassVar[bool] = False  # whether several processes can run one pipeline

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def check(self) -> None:
        """Raise ConfigError("setting: why") if the pipeline cannot work here. Uses no network."""

    @property
    def takes_posts(self) -> bool:
        """Whether `serve` sets `host.inbox`."""
        return False

    def claims(self) -> list[str]:
        """Descriptions of what this pipeline cannot share with another."""
        return []

    @abstractmethod
    async def serve(self, host: Host) -> None:
        """Run until the input ends or `host.stopping` is set, then commit everything.

        Retries whatever may pass, and raises DriftlineError for what needs a person.
        """

    @abstractmethod
    def read_state(self, salvage: bool) -> AsyncIterator[tuple[int, Task]]:
        """Each partition as of its last commit, without disturbing a daemon that owns it.

        With `salvage`, just the snapshots that load: no `journal.loaded()` and no replay.
        """

    @abstractmethod
    async def import_state(self, snapshots: dict[str, bytes]) -> None:
        """Have each key's partition `journal.adopt` its snapshot, and commit. Refuses if a daemon runs."""


async def until_set(event: asyncio.Event, work: Awaitable[Result]) -> Result | None:
    """The result of `work`, or None if `event` is set first, which cancels it."""
    working, waiting = asyncio.ensure_future(work), asyncio.ensure_future(event.wait())
    try:
        await asyncio.wait([working, waiting], return_when=asyncio.FIRST_COMPLETED)
    finally:
        waiting.cancel()
        working.cancel()
        await asyncio.wait([working])
    return None if working.cancelled() else working.result()


def way_out(error: StateError) -> StateError:
    return StateError(
        f"{error}. Or give the pipeline a new name: it starts afresh, or from the keys that "
        "`driftline state export --salvage` and `driftline state import` carry over"
    )
