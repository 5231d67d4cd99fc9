"""Rebuilding a partition's state: load its snapshots, then replay the input that they miss.

An owner calls this only after fencing its predecessor, whose last transaction may still be open.
"""

import asyncio
import time
import zlib
from collections.abc import AsyncIterator
from typing import Any

from aiokafka import TopicPartition

from driftline.errors import StateError
from driftline.runtime.config.plan import Plan
from driftline.runtime.processing.task import Task
from driftline_connectors.kafka.clients import REQUEST_SECONDS
from driftline_connectors.kafka.intake import Intake, batch_limit


def new_task(plan: Plan) -> Task:
    config = plan.config
    published = config.output_format or config.format
    return Task(plan, config.fields, config.format, "msgpack" if published == "avro" else published)


def landmark(record: Any) -> list[int]:
    """Enough to know this record again, and so to tell the topic from a new one of the same name."""
    return [record.offset, zlib.crc32(record.value or b"", zlib.crc32(record.key or b""))]


async def offset_range(consumer: Any, partition: TopicPartition) -> tuple[int, int]:
    async with asyncio.timeout(REQUEST_SECONDS):
        first = await consumer.beginning_offsets([partition])
        end = await consumer.end_offsets([partition])
    return first[partition], end[partition]


async def read_range(
    consumer: Any, partition: TopicPartition, start: int, end: int, limit: int | None = None
) -> AsyncIterator[list[Any]]:
    """Batches of the records in [start, end). Markers and compaction leave gaps, so go by position."""
    consumer.seek(partition, start)
    position, moved_at = start, time.monotonic()
    while position < end:
        fetched = await consumer.getmany(partition, timeout_ms=100, max_records=limit)
        if batch := [record for record in fetched.get(partition, ()) if record.offset < end]:
            yield batch
        if (now_at := await consumer.position(partition)) > position:
            position, moved_at = now_at, time.monotonic()
        elif time.monotonic() - moved_at > REQUEST_SECONDS:
            raise TimeoutError(f"reading {partition.topic} stalled at offset {position} of {end}")


async def load_snapshots(task: Task, consumer: Any, state: TopicPartition) -> None:
    consumer.assign([state])
    async for batch in read_range(consumer, state, *await offset_range(consumer, state)):
        await asyncio.to_thread(task.journal.load, [(record.key, record.value) for record in batch])


async def catch_up(plan: Plan, task: Task, consumer: Any, source: TopicPartition) -> None:
    """After `load_snapshots`. Leaves the consumer at the first record whose output is not committed."""
    journal = task.journal
    await asyncio.to_thread(journal.loaded)
    consumer.assign([source])
    first, end = await offset_range(consumer, source)
    if journal.next_offset is None or journal.replay_from is None:
        consumer.seek(source, first if plan.settings.start == "earliest" else end)
        return
    await check_same_topic(task, consumer, source, first, end)
    if journal.replay_from < first:
        raise StateError(
            f"offsets {journal.replay_from} to {first - 1} of {source.topic} expired before they were used; "
            "raise its retention"
        )
    intake = Intake(plan, task)
    async for batch in read_range(
        consumer, source, journal.replay_from, journal.next_offset, batch_limit(task)
    ):
        await asyncio.to_thread(intake.replay, batch)
    consumer.seek(source, journal.next_offset)


async def check_same_topic(task: Task, consumer: Any, source: TopicPartition, first: int, end: int) -> None:
    """Moves the consumer. `first` and `end` are the partition's `offset_range`."""
    reached, mark = task.journal.next_offset or 0, task.journal.source.get("last")
    if reached > end or not await _landmark_stands(consumer, source, mark, first):
        raise StateError(
            f"{source.topic} does not hold the records that the state was built from, up to offset "
            f"{reached}; the topic was recreated, compacted or cut short"
        )


async def _landmark_stands(consumer: Any, source: TopicPartition, mark: list[int] | None, first: int) -> bool:
    if not mark or mark[0] < first:
        return True
    found = [
        record async for batch in read_range(consumer, source, mark[0], mark[0] + 1, 1) for record in batch
    ]
    return [landmark(record) for record in found] == [mark]
