"""The output as a downstream user sees it: through librdkafka, with read_committed."""

import time
from collections import Counter

import msgpack
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from scripts.fault_drill.pipelines import PARTITIONS, Message

READ_SECONDS = 300


def _consumer(address: str, topics: list[str], report_ends: bool) -> Consumer:
    consumer = Consumer(
        {
            "bootstrap.servers": address,
            "group.id": "chaos-verifier",
            "isolation.level": "read_committed",
            "enable.auto.commit": False,
            "enable.partition.eof": report_ends,
            "auto.offset.reset": "error",
            "check.crcs": True,
            "fetch.wait.max.ms": 100,
            "reconnect.backoff.max.ms": 500,
            "topic.metadata.refresh.interval.ms": 2000,
            "log_level": 0,
        }
    )
    consumer.assign([TopicPartition(t, n, OFFSET_BEGINNING) for t in topics for n in range(PARTITIONS)])
    return consumer


class Progress:
    """Counts records as they are committed. This paces the faults, and has no say in the verdict."""

    def __init__(self, address: str, topics: list[str]) -> None:
        self._consumer = _consumer(address, topics, report_ends=False)
        self.counts = Counter({(topic, number): 0 for topic in topics for number in range(PARTITIONS)})

    def poll(self, seconds: float) -> None:
        for record in self._consumer.consume(100_000, seconds):
            if record.error() is None:
                self.counts[record.topic() or "", record.partition() or 0] += 1

    def close(self) -> None:
        self._consumer.close()


def read_topic(address: str, topic: str) -> list[Message]:
    consumer, deadline = _consumer(address, [topic], report_ends=True), time.monotonic() + READ_SECONDS
    messages, unfinished = [], set(range(PARTITIONS))
    try:
        while unfinished:
            if time.monotonic() > deadline:
                raise TimeoutError(f"could not read {topic} to its end")
            for record in consumer.consume(100_000, 0.1):
                if (error := record.error()) is None:
                    messages.append(msgpack.unpackb(record.value()))
                elif error.code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(record.partition() or 0)
                else:
                    raise KafkaException(error)
    finally:
        consumer.close()
    return messages
