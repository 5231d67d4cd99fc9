"""Membership of the pipeline's consumer group, which decides who owns each partition.

The group's consumer reads nothing. It starts, parks and ends the owners.
"""

import asyncio
import functools
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition

from driftline.runtime.config.plan import Plan
from driftline.runtime.connector import Host
from driftline_connectors.kafka.owner import Owner
from driftline_connectors.kafka.split_keys import SplitKeys
from driftline_connectors.kafka.topics import MissingTopicError, Topics, watch_topics

FLUSH_SECONDS = 15


class Membership(ConsumerRebalanceListener):
    def __init__(self, plan: Plan, host: Host, topics: Topics, consumer: Any) -> None:
        self._plan, self._host, self._topics, self._consumer = plan, host, topics, consumer
        self._owners: dict[int, tuple[Owner, asyncio.Task[None]]] = {}
        self._ending: set[asyncio.Task[None]] = set()
        self._joined = self._leaving = False
        self._split_keys = SplitKeys(host)
        self._watcher = asyncio.create_task(watch_topics(plan.settings, topics))

    @property
    def ready(self) -> bool:
        return self._joined and all(owner.live for owner, _ in self._owners.values())

    def raise_failure(self) -> None:
        """Owners and the watcher end by themselves only with an error."""
        for running in (self._watcher, *(running for _, running in self._owners.values())):
            if running.done():
                running.result()

    async def on_partitions_revoked(self, revoked: Any) -> None:
        # Every rebalance revokes everything. Parked owners keep their state in case it comes back.
        self._joined = False
        await self._park_all()

    async def on_partitions_assigned(self, assigned: Any) -> None:
        self._consumer.pause(*assigned)
        if self._leaving:
            return
        numbers = {each.partition for each in assigned}
        for number in self._owners.keys() - numbers:
            self._end(number)
        for number in numbers:
            if number in self._owners:
                self._owners[number][0].resume()
            else:
                committed = functools.partial(
                    self._consumer.committed, TopicPartition(self._topics.input, number)
                )
                owner = Owner(self._plan, self._host, self._topics, number, committed, self._split_keys)
                self._owners[number] = owner, asyncio.create_task(owner.run())
        self._joined = True
        self._host.log.info("partitions assigned", partitions=sorted(numbers))

    async def leave(self, flush: bool) -> None:
        self._leaving = True
        # A deleted topic would stall the flush, or a broker would make it anew to receive it.
        deleted = self._watcher.done() and isinstance(self._watcher.exception(), MissingTopicError)
        self._watcher.cancel()
        if flush and not deleted:
            await self._park_all()
        elif self._owners:
            self._host.log.warning("could not save all snapshots; the next owner will replay the input")
        for number in list(self._owners):
            self._end(number)
        await asyncio.gather(self._watcher, *self._ending, return_exceptions=True)

    def _end(self, number: int) -> None:
        _, running = self._owners.pop(number)
        running.cancel()
        self._ending.add(running)
        running.add_done_callback(self._ending.discard)

    async def _park_all(self) -> None:
        try:
            async with asyncio.timeout(FLUSH_SECONDS):
                await asyncio.gather(*(owner.park() for owner, _ in self._owners.values()))
        except TimeoutError:
            self._host.log.warning(
                "could not save all snapshots in time; the next owner will replay the input"
            )
