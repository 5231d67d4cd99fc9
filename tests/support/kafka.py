"""Kafka through a client other than the one under test."""

import uuid

import msgpack
from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition

from support.commands import wait_for


def send(broker, topic, records, partition=-1):
    producer = Producer(
        {
            "bootstrap.servers": broker.address,
            "queue.buffering.max.messages": 0,
            "partitioner": "murmur2_random",
        }
    )
    for key, value in records:
        producer.produce(topic, key=key, value=value, partition=partition)
    assert producer.flush(30) == 0


def read_raw(broker, topic):
    options = {"isolation.level": "read_committed", "enable.partition.eof": True, "enable.auto.commit": False}
    consumer = Consumer({"bootstrap.servers": broker.address, "group.id": str(uuid.uuid4()), **options})
    unfinished = set(consumer.list_topics(timeout=30).topics[topic].partitions)
    consumer.assign([TopicPartition(topic, number, -2) for number in unfinished])
    records = []

    def finished():
        for record in consumer.consume(100_000, 0.1):
            if record.error() is None:
                records.append(record)
            elif record.error().code() == KafkaError._PARTITION_EOF:
                unfinished.discard(record.partition())
        return not unfinished

    wait_for(finished)
    consumer.close()
    return records


def read(broker, topic, expected=0):
    """A commit's markers land just after it returns, so wait until `expected` records show."""
    records = wait_for(lambda: [found] if len(found := read_raw(broker, topic)) >= expected else None, 30)[0]
    return [msgpack.unpackb(record.value()) for record in records]


def write_config(folder, broker, topic, model, pipeline="", kafka=""):
    path = folder / "driftline.toml"
    path.write_text(
        f'[http]\nport = 0\n[kafka]\nbrokers = "{broker.address}"\nsession_timeout = "3s"\n{kafka}\n'
        f'[[pipeline]]\nname = "{topic}"\nmodel = "{model}"\ninput = "{topic}"\n{pipeline}\n'
    )
    return path
