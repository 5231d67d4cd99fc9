"""aiokafka clients with the settings that correctness needs, and deadlines where they can hang."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator, Iterator
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import IllegalOperation, KafkaConnectionError, KafkaError, NodeNotReadyError

from driftline.errors import DriftlineError
from driftline_connectors.kafka import patches
from driftline_connectors.kafka.diagnosis import diagnose
from driftline_connectors.kafka.refusals import denial
from driftline_connectors.kafka.registry import RegistryError
from driftline_connectors.kafka.settings import KafkaSettings

# Fencing alone surfaces as three of these. All mean the same: drop the client and its state.
TRANSIENT = (KafkaError, IllegalOperation, AssertionError, OSError, TimeoutError)

REQUEST_SECONDS = 30
CLOSE_SECONDS = 2
BATCH_BYTES, LARGEST_BATCH_BYTES = 256 * 1024, 1_000_000


def describe(error: BaseException) -> str:
    return denial(error) or str(error) or type(error).__name__


@contextlib.contextmanager
def explained(settings: KafkaSettings) -> Iterator[None]:
    """For commands, which report trouble once instead of retrying."""
    try:
        yield
    except BrokenPipeError:
        raise
    except RegistryError as error:
        raise DriftlineError(str(error)) from None
    except TRANSIENT as error:
        raise DriftlineError(f"cannot use Kafka at {','.join(settings.brokers)}: {describe(error)}") from None


@contextlib.asynccontextmanager
async def _running(client: Any) -> AsyncIterator[Any]:
    try:
        async with asyncio.timeout(REQUEST_SECONDS):
            await client.start()
        yield client
    finally:
        closing = asyncio.ensure_future(
            client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop()
        )
        closing.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait([closing], timeout=CLOSE_SECONDS)
        if not closing.done() and isinstance(client, AIOKafkaProducer):
            # Its sender retries for ever, and would otherwise outlive the partition's next owner.
            closing.cancel()
            client._sender.sender_task.cancel()
            await client.client.close()


@contextlib.asynccontextmanager
async def open_admin(settings: KafkaSettings) -> AsyncIterator[Any]:
    """The daemon and every command begin with this client, so it is the one that explains a refusal."""
    try:
        async with _running(
            AIOKafkaAdminClient(**settings.client_options(), request_timeout_ms=10_000)
        ) as admin:
            yield admin
    except (KafkaConnectionError, NodeNotReadyError) as error:
        raise (await diagnose(settings) or error) from None


def open_consumer(settings: KafkaSettings, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    safe = {"isolation_level": "read_committed", "enable_auto_commit": False, "auto_offset_reset": "none"}
    return _running(AIOKafkaConsumer(**settings.client_options(), **safe | options))


def open_producer(settings: KafkaSettings, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    # linger_ms stays 0: batches are built whole.
    tuned = {"max_batch_size": BATCH_BYTES, "enable_idempotence": True, "retry_backoff_ms": 20}
    return _running(AIOKafkaProducer(**settings.client_options(), **tuned | options))


class BatchSender:
    """Sends whole batches, which avoids a future for each record."""

    def __init__(self, producer: Any, topic_limit: int = 0) -> None:
        """A partition takes one batch at a time, so where the topic allows, larger ones are faster."""
        self._producer, self._size = producer, min(max(topic_limit, BATCH_BYTES), LARGEST_BATCH_BYTES)
        self._deliveries: list[asyncio.Future[Any]] = []

    async def send(self, topic: str, partition: int, records: Any, timestamp: int) -> None:
        """`records` yields (key, value, headers); `timestamp` is in milliseconds."""
        source = pending = iter(records)
        while True:
            batch = patches.new_batch(self._producer, self._size)
            left_over = patches.fill(batch, pending, timestamp)
            if batch.record_count():
                await self._submit(batch, topic, partition)
            if left_over is None:
                return
            pending = itertools.chain([left_over], source)

    async def _submit(self, batch: Any, topic: str, partition: int) -> None:
        delivery = await self._producer.send_batch(batch, topic, partition=partition)
        delivery.add_done_callback(lambda done: done.cancelled() or done.exception())
        self._deliveries.append(delivery)

    async def delivered(self) -> None:
        """Raise if any batch failed. aiokafka would commit the transaction regardless."""
        deliveries, self._deliveries = self._deliveries, []
        for delivery in deliveries:
            await delivery
