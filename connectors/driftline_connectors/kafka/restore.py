"""Rebuilding a partition's state: load its snapshots, then replay the input that they miss.

Call this only after fencing the previous owner, or its last transaction may still be open.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Any

from aiokafka import TopicPartition

from driftline.errors import StateError
from driftline.formats.records import Records
from driftline.runtime.task import Task
from driftline_connectors.kafka.clients import REQUEST_SECONDS


def as_records(batch: list[Any]) -> Records:
    return Records([r.key for r in batch], [r.value for r in batch], [r.offset for r in batch])


async def offset_range(consumer: Any, partition: TopicPartition) -> tuple[int, int]:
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
        await asyncio.to_thread(task.load, [(record.key, record.value) for record in batch])
    task.loaded()


async def catch_up(task: Task, consumer: Any, source: TopicPartition, start: str, limit: int) -> None:
    """Leaves the consumer at the first record whose output is not committed."""
    consumer.assign([source])
    first, end = await offset_range(consumer, source)
    if task.next_offset is None or task.replay_from is None:
        consumer.seek(source, first if start == "earliest" else end)
        return
    if task.replay_from < first:
        raise StateError(
            f"offsets {task.replay_from} to {first - 1} of {source.topic} expired before they were used"
        )
    if task.next_offset > end:
        raise StateError(
            f"{source.topic} ends at offset {end}, but the state has reached {task.next_offset}; "
            "the topic was recreated or cut short"
        )
    async for batch in read_range(consumer, source, task.replay_from, task.next_offset, limit):
        await asyncio.to_thread(task.replay, as_records(batch))
    consumer.seek(source, task.next_offset)
