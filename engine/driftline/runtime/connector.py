"""The interface between the engine and a source of records.

A connector is found under the entry point group `driftline.connectors`, and its name is also its
table in the config. It opens a `Task` for each partition that it owns, feeds it `Records`, and
stores the task's outputs and `changes()` atomically. It never looks inside any of them.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable
from typing import Any, ClassVar, Protocol, TypeVar

from driftline.runtime.config import Plan
from driftline.runtime.task import Outputs, Task
from driftline.settings import Settings

Result = TypeVar("Result")


class Host(Protocol):
    """What the daemon offers one pipeline's connector."""

    stopping: asyncio.Event
    log: Any  # a structlog logger; keys and readings must stay out of it
    ready: bool  # set by the connector, and served as /readyz

    def opened(self, partition: int, task: Task, seconds: float) -> None:
        """A partition's state has been restored, and it is live."""

    def committed(self, outputs: list[Outputs], state_bytes: int, seconds: float) -> None:
        """These outputs are now durable."""

    def behind(self, partition: int, records: int) -> None: ...

    def closed(self, partition: int) -> None: ...


class Connector(ABC):
    settings_type: ClassVar[type[Settings]]

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def check(self) -> None:
        """Raise ConfigError("setting: why") if the pipeline cannot work here. Uses no network."""

    def claims(self) -> list[str]:
        """Descriptions of what this pipeline cannot share with another."""
        return []

    @abstractmethod
    async def serve(self, host: Host) -> None:
        """Run until the input ends or `host.stopping` is set, then commit everything.

        Retries whatever may pass, and raises DriftlineError for what needs a person.
        """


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
