"""One commit: outputs, state and the input offset become visible together or not at all."""

import asyncio
import contextlib
import itertools
import time
from typing import Any

from aiokafka import TopicPartition, errors

from driftline.errors import ConfigError, DriftlineError
from driftline.formats.wire.encode import SCHEMA_VERSION
from driftline.runtime.processing.outputs import DeadLetter, Messages, TaskOutput
from driftline.runtime.state.journal import Entry
from driftline_connectors.kafka.clients import REQUEST_SECONDS, TRANSIENT, BatchSender
from driftline_connectors.kafka.topics import FRAMING_BYTES, Topic, Topics

HEADERS = [("schema_version", str(SCHEMA_VERSION).encode())]
LONGEST_DEAD_KEY = 4096
REMEDIES: dict[type[Exception], str] = {
    errors.MessageSizeTooLargeError: "raise its max.message.bytes",
    errors.RecordListTooLargeError: "raise its segment.bytes",
    errors.InvalidTimestampError: "check this host's clock and the topic's message.timestamp limits",
    # aiokafka has no name for INVALID_RECORD.
    errors.UnknownError: "see the broker's log; a compacted topic takes no dead letter that lacks a key",
}


class BatchRefusedError(DriftlineError):
    """The broker turned a batch down, and will probably do so again."""


class Committer:
    """Writes a partition's commits, each as one Kafka transaction, in this order:

    1. EstimateBatch, alerts and dead letters.
    2. Snapshots, and last the checkpoint, to the state topic.
    3. The group's offset.
    4. Once the broker has acknowledged them all, the commit marker that makes them visible.
    """

    def __init__(
        self, producer: Any, topics: Topics, group: str, partition: int, publisher: Any = None
    ) -> None:
        """A `publisher` sends the outputs outside the transaction, which makes them at-least-once."""
        self._producer, self._publisher = producer, publisher or producer
        self._topics, self._group, self._partition = topics, group, partition
        self.records_sent = 0

    async def commit(self, outputs: list[TaskOutput], state: list[Entry], next_offset: int) -> None:
        """On any error the outcome is unknown: drop the producer, and restore from Kafka."""
        topics = self._topics
        senders = {
            t: BatchSender(self._publisher, t.max_bytes - FRAMING_BYTES)
            for t in (topics.estimates, topics.alerts, topics.dead_letters)
        }
        senders[topics.state] = BatchSender(self._producer, topics.state.max_bytes - FRAMING_BYTES)
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                await self._transact(senders, outputs, state, next_offset)
        except TimeoutError:
            raise TimeoutError(f"the broker did not finish a commit in {REQUEST_SECONDS} s") from None
        except TRANSIENT:
            # A refused batch leaves a gap in the sequence numbers, and that error can arrive first.
            for topic, sender in senders.items():
                with contextlib.suppress(*TRANSIENT):
                    await asyncio.wait_for(_delivered(topic, sender), 0.1)
            raise
        self.records_sent += len(state) + sum(
            len(each.estimates.keys) + len(each.alerts.keys) + len(each.dead_letters) for each in outputs
        )

    async def _transact(
        self,
        senders: dict[Topic, BatchSender],
        outputs: list[TaskOutput],
        state: list[Entry],
        next_offset: int,
    ) -> None:
        topics, producer, now = self._topics, self._producer, int(time.time() * 1000)

        async def publish(topic: Topic, records: Any) -> None:
            # One input partition feeds one output partition, which keeps each key in order.
            await senders[topic].send(topic.name, self._partition % topic.partitions, records, now)

        await producer.begin_transaction()
        for each in outputs:
            await publish(topics.estimates, _with_headers(each.estimates))
            await publish(topics.alerts, _with_headers(each.alerts))
            await publish(topics.dead_letters, map(self._dead_letter, each.dead_letters))
        await publish(topics.state, map(self._entry, state))
        # The checkpoint is the authority. The group's offset is for lag monitors.
        offsets = {TopicPartition(topics.input, self._partition): next_offset}
        await producer.send_offsets_to_transaction(offsets, self._group)
        for topic, sender in senders.items():
            await _delivered(topic, sender)
        await producer.commit_transaction()

    def _entry(self, entry: Entry) -> tuple[bytes, bytes | None, list[Any]]:
        state, needed = self._topics.state, len(entry[1] or b"") + FRAMING_BYTES
        if needed > state.max_bytes:
            raise ConfigError(
                f"a snapshot is too big for {state.name}; raise its max.message.bytes to {2 * needed}"
            )
        return *entry, []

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


async def _delivered(topic: Topic, sender: BatchSender) -> None:
    try:
        await sender.delivered()
    except tuple(REMEDIES) as error:
        kind = type(error)
        raise BatchRefusedError(
            f"the topic {topic.name} refused a batch ({kind.__name__}); {REMEDIES[kind]}"
        ) from None


def _with_headers(messages: Messages) -> Any:
    return zip(messages.keys, messages.values, itertools.repeat(HEADERS))
