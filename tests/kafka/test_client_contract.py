"""What the connector relies on aiokafka and the broker to do."""

import asyncio

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import KafkaError


def test_a_group_reads_only_committed_records_and_offsets(broker, topic):
    async def scenario():
        partition = TopicPartition(topic, 0)
        async with AIOKafkaProducer(bootstrap_servers=broker.address, transactional_id=topic) as producer:
            await producer.begin_transaction()
            await producer.send_and_wait(topic, b"aborted")
            await producer.abort_transaction()
            async with producer.transaction():
                await producer.send_and_wait(topic, b"committed")
                await producer.send_offsets_to_transaction({partition: 0}, topic)
        async with AIOKafkaConsumer(
            topic,
            bootstrap_servers=broker.address,
            group_id=topic,
            isolation_level="read_committed",
            enable_auto_commit=False,
        ) as consumer:
            return (await consumer.getone()).value, await consumer.committed(partition)

    assert asyncio.run(asyncio.wait_for(scenario(), 60)) == (b"committed", 0)


def test_a_new_producer_fences_the_old_one(broker, topic):
    async def scenario():
        options = {"bootstrap_servers": broker.address, "transactional_id": topic}
        async with AIOKafkaProducer(**options) as old:
            await old.begin_transaction()
            await old.send_and_wait(topic, b"from the zombie")
            async with AIOKafkaProducer(**options):
                with pytest.raises(KafkaError):
                    await old.commit_transaction()

    asyncio.run(asyncio.wait_for(scenario(), 60))
