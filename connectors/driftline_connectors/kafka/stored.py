"""A pipeline's state from outside the daemon, for `driftline state`."""

import asyncio
from collections.abc import AsyncIterator

from aiokafka import TopicPartition
from aiokafka.partitioner import DefaultPartitioner

from driftline.errors import StateError
from driftline.runtime.config.plan import Plan
from driftline.runtime.processing.task import Task
from driftline_connectors.kafka.clients import explained, open_admin, open_consumer, open_producer
from driftline_connectors.kafka.diagnosis import check_visible
from driftline_connectors.kafka.intake import Intake, batch_limit
from driftline_connectors.kafka.restore import catch_up, load_snapshots, new_task, offset_range, read_range
from driftline_connectors.kafka.topics import (
    group_of,
    partition_counts,
    prepare_topics,
    state_topic_of,
    topic_names,
)
from driftline_connectors.kafka.transaction import Committer


async def read_state(plan: Plan, salvage: bool) -> AsyncIterator[tuple[int, Task]]:
    state = state_topic_of(plan.config)
    topics = (state,) if salvage else (state, plan.config.input)
    with explained(plan.settings):
        async with open_admin(plan.settings) as admin:
            await check_visible(admin, *topics)
            counts = await partition_counts(admin)
        for needed in topics:
            if needed not in counts:
                raise StateError(f"there is no topic {needed}; has the pipeline run yet?")
        for partition in range(counts[state]):
            task = new_task(plan)
            async with open_consumer(plan.settings, fetch_max_wait_ms=50) as consumer:
                await load_snapshots(task, consumer, TopicPartition(state, partition))
                if not salvage:
                    await catch_up(plan, task, consumer, TopicPartition(plan.config.input, partition))
            yield partition, task


async def import_state(plan: Plan, snapshots: dict[str, bytes]) -> None:
    """Each key goes to the partition that Java clients and `driftline produce` would send it to.

    A key from the payload goes where the input has it, if it is there.
    """
    settings, group, partitioner = plan.settings, group_of(plan.config), DefaultPartitioner()
    with explained(settings):
        async with open_admin(settings) as admin:
            await check_visible(admin, *topic_names(plan.config))
            (described,) = await admin.describe_consumer_groups([group])
            if any(each[5] for each in described.groups):  # its members
                raise StateError(f"the group {group} has members; stop every worker first")
            topics = await prepare_topics(
                admin, settings, plan.config, new_task(plan).pipeline.table.row_bytes
            )
        numbers = list(range(topics.state.partitions))
        homes = {key: partitioner(key.encode(), numbers, numbers) for key in snapshots}
        if plan.config.key and len(numbers) > 1:
            for number in numbers:
                homes |= dict.fromkeys(await _keys_in(plan, number, set(snapshots)), number)
        for partition in sorted(set(homes.values())):
            task, source = new_task(plan), TopicPartition(topics.input, partition)
            async with (
                open_producer(settings, transactional_id=f"{group}.{partition}") as producer,
                open_consumer(settings, fetch_max_wait_ms=50) as consumer,
            ):
                await load_snapshots(task, consumer, TopicPartition(topics.state.name, partition))
                await catch_up(plan, task, consumer, source)
                task.journal.next_offset = next_offset = await consumer.position(source)
                committer, limit = Committer(producer, topics, group, partition), batch_limit(task)
                ours = [stored for key, stored in snapshots.items() if homes[key] == partition]
                for start in range(0, len(ours), limit):
                    task.journal.adopt(ours[start : start + limit])
                    await committer.commit([], task.journal.changes(), next_offset)


async def _keys_in(plan: Plan, partition: int, wanted: set[str]) -> set[str]:
    """Those of `wanted` that the input partition has records of. Reads all of it."""
    task, source, found = new_task(plan), TopicPartition(plan.config.input, partition), set[str]()
    async with open_consumer(plan.settings, fetch_max_wait_ms=50) as consumer:
        consumer.assign([source])
        async for batch in read_range(
            consumer, source, *await offset_range(consumer, source), batch_limit(task)
        ):
            found |= wanted & await asyncio.to_thread(Intake(plan, task).keys_in, batch)
    return found
