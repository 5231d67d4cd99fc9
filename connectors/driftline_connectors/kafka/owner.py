"""The life of one input partition on this worker."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import Any

from aiokafka import TopicPartition

from driftline.errors import StateError
from driftline.runtime.config.plan import Plan
from driftline.runtime.connector import Host, way_out
from driftline.runtime.processing.outputs import TaskOutput
from driftline.runtime.processing.task import Task
from driftline_connectors.kafka.clients import (
    REQUEST_SECONDS,
    TRANSIENT,
    describe,
    open_consumer,
    open_producer,
)
from driftline_connectors.kafka.intake import Intake, batch_limit
from driftline_connectors.kafka.patches import as_parsed
from driftline_connectors.kafka.restore import (
    catch_up,
    check_same_topic,
    landmark,
    load_snapshots,
    new_task,
    offset_range,
)
from driftline_connectors.kafka.split_keys import SplitKeys
from driftline_connectors.kafka.topics import REREAD_WARNING, Topics, group_of
from driftline_connectors.kafka.transaction import BatchRefusedError, Committer

POLL_MS, TOP_UP_MS = 50, 5
TICK_SECONDS = 0.5
PRODUCER_LIFETIME = 2**30  # records; aiokafka's sequence numbers overflow at 2**31
MOST_REFUSALS = 3  # in a row; a broker's passing trouble can look like a refusal


class Owner:
    """Runs one partition's `Task`, from its assignment to this worker until it is taken away.

    1. Fence: start the partition's transactional producer, which aborts the last owner's open commit.
    2. Restore: load the state topic, then replay the input that its snapshots miss.
    3. Serve: fetch, `Task.process`, and `_commit`, over and over.
    4. On a rebalance or a stop, `park`: commit every unsaved snapshot, so that no replay is left.

    After any error it drops the task and begins again at 1. Safety never rests on the consumer group:
    only whoever last started the producer can commit. Each owner has its own clients, so a slow
    restore holds up no other partition.
    """

    def __init__(
        self,
        plan: Plan,
        host: Host,
        topics: Topics,
        partition: int,
        committed: Callable[[], Awaitable[int | None]],
        split_keys: SplitKeys,
    ) -> None:
        self._split_keys = split_keys
        self._rewrite: Callable[[TaskOutput], None] | None = None
        self._plan, self._host, self._topics, self._group_offset = plan, host, topics, committed
        self._source = TopicPartition(topics.input, partition)
        self._end_seen: tuple[int, float] | None = None
        self._ticked_at = self._heard_at = 0.0
        self._refusals = 0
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
                raise StateError(
                    f"partition {self._source.partition}: {way_out(error)}. {REREAD_WARNING}"
                ) from None
            except BatchRefusedError as error:
                self._refusals += 1
                if self._refusals == MOST_REFUSALS:
                    raise
                self._host.interrupted(self._source.partition, str(error))
            except TRANSIENT as error:
                self._host.interrupted(self._source.partition, describe(error))
            finally:
                self.live = False
                self._parked.set()
                self._split_keys.tasks.pop(self._source.partition, None)
                self._host.closed(self._source.partition)
            # Long enough for a heartbeat to tell us if the partition has moved. Starting a
            # producer after that would fence its rightful owner.
            await asyncio.sleep(self._plan.settings.session_timeout.total_seconds() / 5)

    async def _own(self) -> None:
        plan, partition, started = self._plan, self._source.partition, time.monotonic()
        settings, group = plan.settings, group_of(plan.config)
        if (plan.config.output_format or plan.config.format) == "avro":
            from driftline_connectors.kafka.avro_output import AvroWriter

            self._rewrite = (await asyncio.to_thread(AvroWriter, plan)).rewrite
        async with (
            open_producer(settings, transactional_id=f"{group}.{partition}") as producer,
            open_producer(settings)
            if settings.guarantee == "at_least_once"
            else contextlib.nullcontext() as publisher,
            open_consumer(settings, fetch_max_wait_ms=POLL_MS * 2, value_deserializer=as_parsed) as consumer,
        ):
            task = new_task(plan)
            await load_snapshots(task, consumer, TopicPartition(self._topics.state.name, partition))
            await catch_up(plan, task, consumer, self._source)
            if task.journal.next_offset is None:
                await self._check_never_ran()
            for notice in task.journal.notices:
                self._host.log.warning(notice, partition=partition)
            self._parked.clear()
            self.live, self._end_seen, self._heard_at = True, None, time.monotonic()
            self._split_keys.tasks[partition] = task
            self._host.opened(partition, task, time.monotonic() - started)
            await self._serve(task, consumer, Committer(producer, self._topics, group, partition, publisher))

    async def _check_never_ran(self) -> None:
        async with asyncio.timeout(REQUEST_SECONDS):
            if (offset := await self._group_offset()) is not None:
                state = self._topics.state.name
                raise StateError(
                    f"the pipeline had reached offset {offset}, but {state} is empty; restore that topic"
                )

    async def _serve(self, task: Task, consumer: Any, committer: Committer) -> None:
        journal, limit, intake = task.journal, batch_limit(task), Intake(self._plan, task)
        interval, committed_at = self._plan.settings.commit_interval.total_seconds(), 0.0
        while committer.records_sent < PRODUCER_LIFETIME:
            if not self._assigned.is_set():
                while journal.unsaved:
                    await self._commit(task, committer, [], flush=limit)
                self._parked.set()
                await self._assigned.wait()
            await asyncio.sleep(rest := committed_at + interval - time.monotonic())
            began, before, outputs = time.monotonic(), journal.next_offset, []
            batch = [] if intake.waiting else await self._fetch(task, consumer, limit, rested=rest > 0)
            if batch or intake.waiting:
                processed, last = await asyncio.to_thread(intake.process, batch)
                outputs.append(processed)
                journal.source["last"] = landmark(last)
                if self._plan.config.key:
                    self._split_keys.check(self._source.partition, processed)
            # The position also passes transaction markers, which retention may later delete.
            position = intake.waiting[0].offset if intake.waiting else await consumer.position(self._source)
            journal.next_offset = position
            if task.watches_the_clock and (horizon := await self._horizon(consumer, position)):
                outputs += filter(None, [await asyncio.to_thread(task.tick, horizon)])
            if outputs or position != before or (journal.unsaved and began - committed_at > 1):
                await self._commit(task, committer, outputs)
                committed_at = began
            end = consumer.last_stable_offset(self._source) or 0
            self._host.behind(self._source.partition, max(end - position, 0))

    async def _fetch(self, task: Task, consumer: Any, limit: int, rested: bool) -> list[Any]:
        fetched = await consumer.getmany(self._source, timeout_ms=POLL_MS, max_records=limit)
        if batch := fetched.get(self._source, []):
            if rested and len(batch) < limit:
                # The client fetched these before our rest. What came since should not wait for another.
                more = await consumer.getmany(
                    self._source, timeout_ms=TOP_UP_MS, max_records=limit - len(batch)
                )
                batch += more.get(self._source, [])
            # While we heard nothing, a new topic of the same name may have grown past our position.
            if time.monotonic() - self._heard_at > self._plan.settings.session_timeout.total_seconds() / 2:
                position = await consumer.position(self._source)
                await check_same_topic(
                    task, consumer, self._source, *await offset_range(consumer, self._source)
                )
                consumer.seek(self._source, position)
            self._heard_at = time.monotonic()
        return batch

    async def _horizon(self, consumer: Any, position: int) -> float | None:
        """Note where the partition ends, and when. On getting there, all that came before is processed."""
        if self._end_seen is None and (now := time.time()) - self._ticked_at > TICK_SECONDS:
            self._end_seen = (await offset_range(consumer, self._source))[1], now
        if self._end_seen is None or position < self._end_seen[0]:
            return None
        self._ticked_at, self._end_seen = self._end_seen[1], None
        return self._ticked_at

    async def _commit(
        self, task: Task, committer: Committer, outputs: list[TaskOutput], flush: int = 0
    ) -> None:
        """Steps 2 to 4 of `Task`. Metrics and readers hear of the outputs only once they are durable."""
        started, state = time.monotonic(), await asyncio.to_thread(task.journal.changes, flush)
        if self._rewrite:
            for each in outputs:
                await asyncio.to_thread(self._rewrite, each)
        await committer.commit(outputs, state, task.journal.next_offset or 0)
        if outputs:
            self._refusals = 0
        self._host.committed(
            outputs, sum(len(value or b"") for _, value in state), time.monotonic() - started
        )
        task.gate.open()
