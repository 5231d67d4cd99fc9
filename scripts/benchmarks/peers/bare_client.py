"""aiokafka with no filter or state: decode, encode a message like an estimate, commit exactly once."""

import asyncio
import sys

import msgspec
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from scripts.benchmarks.peers import trend

address, source, name, _ = sys.argv[1:]
decode, encode = msgspec.json.Decoder().decode, msgspec.json.Encoder().encode
ESTIMATE = trend.update(trend.update(None, "", {"time": 0, "value": 0.3})[0], "", {"time": 0, "value": 0.7})[
    1
]


async def main() -> None:
    partition, target = TopicPartition(source, 0), f"{name}.estimates"
    reading = {
        "isolation_level": "read_committed",
        "enable_auto_commit": False,
        "auto_offset_reset": "earliest",
    }
    writing = {"transactional_id": name, "max_batch_size": 1_000_000, "retry_backoff_ms": 20}
    async with (
        AIOKafkaConsumer(bootstrap_servers=address, **reading) as consumer,
        AIOKafkaProducer(bootstrap_servers=address, **writing) as producer,
    ):
        consumer.assign([partition])
        while True:
            if not (records := (await consumer.getmany(timeout_ms=50, max_records=20_000)).get(partition)):
                continue
            async with producer.transaction():
                sent, batch = [], producer.create_batch()
                for record in records:
                    message = decode(record.value)
                    ESTIMATE["key"], ESTIMATE["time"] = record.key.decode(), message["time"]
                    ESTIMATE["state_1"] = message["value"]
                    value = encode(ESTIMATE)
                    if batch.append(key=record.key, value=value, timestamp=record.timestamp) is None:
                        sent.append(await producer.send_batch(batch, target, partition=0))
                        batch = producer.create_batch()
                        batch.append(key=record.key, value=value, timestamp=record.timestamp)
                sent.append(await producer.send_batch(batch, target, partition=0))
                await producer.send_offsets_to_transaction({partition: records[-1].offset + 1}, name)
                await asyncio.gather(*sent)


asyncio.run(main())
