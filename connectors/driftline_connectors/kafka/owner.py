"""The life of one input partition on this worker: fence, restore, then process and commit.

Each owner has its own consumer and producer, so a slow restore holds up no other partition.
Safety never rests on the group: whoever last started the partition's producer is the only one
who can commit.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

from aiokafka import TopicPartition

from driftline.errors import StateError
from driftline.runtime.config import Plan
from driftline.runtime.connector import Host
from driftline.runtime.task import Outputs, Task
from driftline_connectors.kafka.clients import (
    REQUEST_SECONDS,
    TRANSIENT,
    describe,
    open_consumer,
    open_producer,
)
from driftline_connectors.kafka.restore import as_records, catch_up, load_snapshots
from driftline_connectors.kafka.topics import Topics, group_of
from driftline_connectors.kafka.transaction import Committer

POLL_MS = 50
BATCH_STATE_BYTES = 2**27  # bounds a batch's kernel time, and the snapshots that it can force
LARGEST_BATCH = 50_000
PRODUCER_LIFETIME = 2**30  # records; aiokafka's sequence numbers overflow at 2**31


class Owner:
    def __init__(
        self,
        plan: Plan,
        host: Host,
        topics: Topics,
        partition: int,
        committed: Callable[[], Awaitable[int | None]],
    ) -> None:
        self._plan, self._host, self._topics, self._group_offset = plan, host, topics, committed
        self._source = TopicPartition(topics.input, partition)
        self._log = host.log.bind(partition=partition)
        self._assigned, self._parked = asyncio.Event(), asyncio.Event()
        self._assigned.set()
        self.live = False

    def resume(self) -> None:
        self._parked.clear()
        self._assigned.set()

    async def park(self) -> None:
        """Stop processing, and return once all state is saved, or none is held."""
        self._assigned.clear()
        if self.live:
            await self._parked.wait()

    async def run(self) -> None:
        """Runs until cancelled."""
        while True:
            await self._assigned.wait()
            try:
                await self._own()
                continue
            except StateError as error:
                way_out = "to start afresh from the prior, give the pipeline a new name"
                raise StateError(f"partition {self._source.partition}: {error}. Or, {way_out}") from None
            except TRANSIENT as error:
                self._log.warning("partition interrupted; it will be restored", error=describe(error))
            finally:
                self.live = False
                self._parked.set()
                self._host.closed(self._source.partition)
            # Long enough for a heartbeat to tell us if the partition has moved. Starting a
            # producer after that would fence its rightful owner.
            await asyncio.sleep(self._plan.settings.session_timeout.total_seconds() / 5)

    async def _own(self) -> None:
        plan, partition, started = self._plan, self._source.partition, time.monotonic()
        config, group = plan.config, group_of(plan.config)
        async with (
            open_producer(plan.settings, transactional_id=f"{group}.{partition}") as producer,
            open_consumer(plan.settings, fetch_max_wait_ms=POLL_MS * 2) as consumer,
        ):
            task = Task(plan, config.fields, config.format, config.output_format or config.format)
            limit = min(max(BATCH_STATE_BYTES // task.pipeline.table.row_bytes, 16), LARGEST_BATCH)
            await load_snapshots(task, consumer, TopicPartition(self._topics.state.name, partition))
            if task.next_offset is None:
                await self._check_never_ran()
            await catch_up(task, consumer, self._source, plan.settings.start, limit)
            self._parked.clear()
            self.live = True
            self._host.opened(partition, task, time.monotonic() - started)
            await self._serve(task, consumer, Committer(producer, self._topics, group, partition), limit)

    async def _check_never_ran(self) -> None:
        async with asyncio.timeout(REQUEST_SECONDS):
            if (offset := await self._group_offset()) is not None:
                state = self._topics.state.name
                raise StateError(
                    f"the pipeline had reached offset {offset}, but {state} is empty; restore that topic"
                )

    async def _serve(self, task: Task, consumer: Any, committer: Committer, limit: int) -> None:
        interval, committed_at = self._plan.settings.commit_interval.total_seconds(), 0.0
        while committer.records_sent < PRODUCER_LIFETIME:
            if not self._assigned.is_set():
                while task.unsaved:
                    await self._commit(task, committer, [], flush=limit)
                self._parked.set()
                await self._assigned.wait()
            await asyncio.sleep(committed_at + interval - time.monotonic())
            began, before = time.monotonic(), task.next_offset
            fetched = await consumer.getmany(self._source, timeout_ms=POLL_MS, max_records=limit)
            outputs = [await asyncio.to_thread(task.process, as_records(batch)) for batch in fetched.values()]
            # The position also passes transaction markers, which retention may later delete.
            task.next_offset = await consumer.position(self._source)
            if task.next_offset != before or (task.unsaved and began - committed_at > 1):
                await self._commit(task, committer, outputs)
                committed_at = began
            end = consumer.last_stable_offset(self._source) or 0
            self._host.behind(self._source.partition, max(end - task.next_offset, 0))

    async def _commit(self, task: Task, committer: Committer, outputs: list[Outputs], flush: int = 0) -> None:
        started, state = time.monotonic(), task.changes(flush)
        await committer.commit(outputs, state, task.next_offset or 0)
        self._host.committed(outputs, sum(len(value) for _, value in state), time.monotonic() - started)
