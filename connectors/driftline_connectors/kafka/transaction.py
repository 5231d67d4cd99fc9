"""One commit: outputs, state and the input offset become visible together or not at all."""

import asyncio
import itertools
import time
from typing import Any

from aiokafka import TopicPartition

from driftline.formats.encode import SCHEMA_VERSION
from driftline.runtime.task import DeadLetter, Messages, Outputs
from driftline_connectors.kafka.clients import REQUEST_SECONDS, BatchSender
from driftline_connectors.kafka.topics import FRAMING_BYTES, Topic, Topics

HEADERS = [("schema_version", str(SCHEMA_VERSION).encode())]
LONGEST_DEAD_KEY = 4096


class Committer:
    def __init__(self, producer: Any, topics: Topics, group: str, partition: int) -> None:
        self._producer, self._topics, self._group, self._partition = producer, topics, group, partition
        self.records_sent = 0

    async def commit(
        self, outputs: list[Outputs], state: list[tuple[bytes, bytes]], next_offset: int
    ) -> None:
        """On any error the outcome is unknown: drop the producer, and restore from Kafka."""
        topics, producer = self._topics, self._producer
        sender, now = BatchSender(producer), int(time.time() * 1000)

        async def send(topic: Topic, records: Any) -> None:
            # One input partition feeds one output partition, which keeps each key in order.
            await sender.send(topic.name, self._partition % topic.partitions, records, now)

        async with asyncio.timeout(REQUEST_SECONDS):
            await producer.begin_transaction()
            for each in outputs:
                await send(topics.estimates, _with_headers(each.estimates))
                await send(topics.alerts, _with_headers(each.alerts))
                await send(topics.dead_letters, map(self._dead_letter, each.dead_letters))
            await send(topics.state, ((key, value, []) for key, value in state))
            # The checkpoint is the authority. The group's offset is for lag monitors.
            offsets = {TopicPartition(topics.input, self._partition): next_offset}
            await producer.send_offsets_to_transaction(offsets, self._group)
            await sender.delivered()
            await producer.commit_transaction()
        self.records_sent += len(state) + sum(each.records + len(each.alerts.keys) for each in outputs)

    def _dead_letter(self, letter: DeadLetter) -> tuple[bytes | None, bytes | None, list[tuple[str, bytes]]]:
        """The original record, cut only if the topic could not take it, with the story in headers."""
        room = self._topics.dead_letters.max_bytes - FRAMING_BYTES
        key, value = letter.key, letter.original
        about: dict[str, object] = {
            "reason": letter.problem.reason,
            "detail": letter.problem.detail[:500],
            "topic": self._topics.input,
            "partition": self._partition,
            "offset": letter.offset,
        }
        if len(key or b"") + len(value or b"") > room:
            key, value = key and key[:LONGEST_DEAD_KEY], value and value[: room - LONGEST_DEAD_KEY]
            about["truncated"] = "true"
        return key, value, [*HEADERS, *((name, str(x).encode(errors="replace")) for name, x in about.items())]


def _with_headers(messages: Messages) -> Any:
    return zip(messages.keys, messages.values, itertools.repeat(HEADERS))
