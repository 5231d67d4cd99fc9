"""Where Driftline reaches into aiokafka, and so why its version is bounded."""

from collections.abc import Iterator
from typing import Any

from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.errors import KafkaError
from aiokafka.producer import sender

_contains_abort_marker = PartitionRecords._contains_abort_marker
_consumer_record = PartitionRecords._consumer_record


def as_parsed(value: bytes) -> bytes:
    """As a consumer's `value_deserializer`, asks for the parser's own records: no topic or partition."""
    return value


def new_batch(producer: Any, size: int) -> Any:
    """`producer.create_batch`, for a topic that takes batches of another size."""
    usual, producer._message_accumulator._batch_size = producer._message_accumulator._batch_size, size
    try:
        return producer.create_batch()
    finally:
        producer._message_accumulator._batch_size = usual


def fill(batch: Any, records: Iterator[tuple[Any, Any, Any]], timestamp: int) -> tuple[Any, Any, Any] | None:
    """Append (key, value, headers) to an empty batch. Returns the first record that did not fit, if any.

    `batch.append` does the same at twice the cost.
    """
    append = batch._builder.append
    for count, (key, value, headers) in enumerate(records, 1):
        if append(count - 1, timestamp, key, value, headers) is None:
            return key, value, headers
        batch._relative_offset = count
    return None


def _tolerate_emptied_marker(records: Any, batch: Any) -> bool:
    """Compaction can empty a transaction marker's batch. aiokafka then fails at that offset for
    ever; Java clients treat it as no abort (KAFKA-7467)."""
    try:
        return bool(_contains_abort_marker(records, batch))
    except KafkaError:
        return False


def _copy_unless_asked(records: Any, partition: Any, record: Any) -> Any:
    """Copying a record into a ConsumerRecord costs more than filtering it."""
    return (
        record if records._value_deserializer is as_parsed else _consumer_record(records, partition, record)
    )


PartitionRecords._contains_abort_marker = _tolerate_emptied_marker
PartitionRecords._consumer_record = _copy_unless_asked
# Most transactions begin while the broker is still finishing the last, and wait this long to ask again.
sender.BACKOFF_OVERRIDE = 0.004
