"""Writing to a topic and reading one, for `driftline produce` and `driftline tail`."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterator
from typing import Any

from aiokafka import TopicPartition
from aiokafka.partitioner import DefaultPartitioner

from driftline.errors import DriftlineError
from driftline.settings import suggest
from driftline_connectors.kafka.clients import (
    REQUEST_SECONDS,
    BatchSender,
    explained,
    open_admin,
    open_consumer,
    open_producer,
)
from driftline_connectors.kafka.diagnosis import check_visible
from driftline_connectors.kafka.settings import KafkaSettings
from driftline_connectors.kafka.topics import create_missing, partition_counts


async def produce(
    settings: KafkaSettings, topic: str, partitions: int, batches: Iterator[list[tuple[bytes, bytes]]]
) -> int:
    """Send (key, value) pairs, partitioned as Java clients do. A new topic gets `partitions`."""
    sent, partitioner = 0, DefaultPartitioner()
    with explained(settings):
        async with open_admin(settings) as admin:
            await check_visible(admin, topic)
            numbers = list(range((await create_missing(admin, settings, {topic: {}}, partitions))[topic]))
        async with open_producer(settings) as producer:
            while (batch := await asyncio.to_thread(next, batches, None)) is not None:
                homes = {key: partitioner(key, numbers, numbers) for key in {key for key, _ in batch}}
                shares = defaultdict(list)
                for key, value in batch:
                    shares[homes[key]].append((key, value, list[Any]()))
                sender = BatchSender(producer)
                async with asyncio.timeout(REQUEST_SECONDS):
                    for partition, records in shares.items():
                        await sender.send(topic, partition, records, int(time.time() * 1000))
                    await sender.delivered()
                sent += len(batch)
    return sent


async def consume(
    settings: KafkaSettings, topic: str, from_start: bool, follow: bool
) -> AsyncGenerator[list[Any], None]:
    """Batches of committed records, some empty. Without `follow`, up to the topic's present end."""
    with explained(settings):
        async with open_admin(settings) as admin:
            await check_visible(admin, topic)
            counts = await partition_counts(admin)
        if topic not in counts:
            known = sorted(name for name in counts if not name.startswith("__"))
            raise DriftlineError(f"there is no topic {topic!r}; {suggest(topic, known)}")
        async with open_consumer(
            settings, auto_offset_reset="earliest" if from_start else "latest"
        ) as consumer:
            partitions = [TopicPartition(topic, number) for number in range(counts[topic])]
            consumer.assign(partitions)
            ends = await consumer.end_offsets(partitions)
            while follow or any([await consumer.position(each) < ends[each] for each in partitions]):
                yield [
                    record for batch in (await consumer.getmany(timeout_ms=100)).values() for record in batch
                ]
