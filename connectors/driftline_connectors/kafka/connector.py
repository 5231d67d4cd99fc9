"""The Kafka connector: waits for the cluster and the topics, then keeps the pipeline in its group."""

import asyncio
import re
import time
from collections.abc import AsyncIterator
from typing import Any

from driftline.errors import ConfigError
from driftline.formats.records import FILE_SETTINGS
from driftline.runtime.config.plan import Plan
from driftline.runtime.connector import Connector, Host, until_set
from driftline.runtime.processing.pipeline import Pipeline
from driftline.runtime.processing.task import Task
from driftline_connectors.kafka import stored
from driftline_connectors.kafka.clients import TRANSIENT, describe, open_admin, open_consumer
from driftline_connectors.kafka.diagnosis import check_visible, diagnose
from driftline_connectors.kafka.membership import FLUSH_SECONDS, Membership
from driftline_connectors.kafka.refusals import RefusedError, denial
from driftline_connectors.kafka.registry import require_avro
from driftline_connectors.kafka.settings import KafkaSettings, milliseconds
from driftline_connectors.kafka.topics import (
    MissingTopicError,
    Topics,
    group_of,
    prepare_topics,
    state_topic_of,
    topic_names,
)

RETRY_SECONDS = 1.0
PROBE_SECONDS = 2.0
REMINDER_SECONDS = 60.0
TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")


class KafkaConnector(Connector):
    settings_type = KafkaSettings
    shares_work = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._refused = False
        self._trouble, self._reported_at = "", 0.0
        self._denied = False

    def check(self) -> None:
        config = self.plan.config
        names = dict(zip(("estimates", "alerts", "dead_letters"), config.output_names(), strict=True))
        names |= {"name": state_topic_of(config), "input": config.input}
        for setting, name in names.items():
            if not TOPIC_NAME.fullmatch(name) or name in (".", "..", "-"):
                raise ConfigError(
                    f'{setting}: {name!r} is not a topic name; for files, set connector = "local"'
                )
            if list(names.values()).count(name) > 1:
                raise ConfigError(f"{setting}: the topic {name!r} is used for two things")
        for setting in ("follow", *FILE_SETTINGS):
            if getattr(config, setting):
                raise ConfigError(f"{setting}: applies to files, not to Kafka")
        for setting in ("format", "output_format"):
            if getattr(config, setting) == "avro" and not self.plan.settings.schema_registry:
                raise ConfigError(f"{setting}: Avro needs schema_registry in the [kafka] table")
            if getattr(config, setting) == "avro":
                require_avro(f"{setting}: ")

    async def serve(self, host: Host) -> None:
        while not host.stopping.is_set():
            try:
                if topics := await until_set(host.stopping, self._prepare()):
                    await self._take_part(host, topics)
            except TRANSIENT as error:
                self._report(host, error)
                await until_set(host.stopping, asyncio.sleep(RETRY_SECONDS))

    def read_state(self, salvage: bool) -> AsyncIterator[tuple[int, Task]]:
        return stored.read_state(self.plan, salvage)

    async def import_state(self, snapshots: dict[str, bytes]) -> None:
        await stored.import_state(self.plan, snapshots)

    async def _prepare(self) -> Topics:
        key_bytes = Pipeline(self.plan.model, self.plan.rules, threads=1).table.row_bytes
        async with open_admin(self.plan.settings) as admin:
            await check_visible(admin, *topic_names(self.plan.config))
            return await prepare_topics(admin, self.plan.settings, self.plan.config, key_bytes)

    async def _take_part(self, host: Host, topics: Topics) -> None:
        settings, host.partition_count = self.plan.settings, topics.state.partitions
        session_ms = milliseconds(settings.session_timeout)
        async with open_consumer(
            settings,
            group_id=group_of(self.plan.config),
            auto_offset_reset="earliest",
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=session_ms // 10,
            rebalance_timeout_ms=session_ms + FLUSH_SECONDS * 1000,
        ) as consumer:
            membership = Membership(self.plan, host, topics, consumer)
            consumer.subscribe([topics.input], listener=membership)
            self._recovered(host)
            probe = asyncio.create_task(self._probe(host, consumer))
            try:
                await until_set(host.stopping, self._watch(host, consumer, membership))
            finally:
                host.ready = False
                probe.cancel()
                await membership.leave(flush=not self._trouble)

    async def _watch(self, host: Host, consumer: Any, membership: Membership) -> None:
        while True:
            # Polling keeps us in the group and surfaces its errors. Every partition is paused.
            poll = asyncio.ensure_future(consumer.getmany(timeout_ms=100))
            try:
                while not poll.done():
                    await asyncio.wait([poll], timeout=0.1)
                    membership.raise_failure()
                    if self._denied and membership.ready:
                        self._denied = False
                        self._recovered(host)
                    host.ready = membership.ready and not self._trouble
                poll.result()
            finally:
                poll.cancel()

    async def _probe(self, host: Host, consumer: Any) -> None:
        """The clients retry in silence when the cluster goes away, so look for ourselves."""
        while True:
            await asyncio.sleep(PROBE_SECONDS)
            try:
                async with asyncio.timeout(5 * PROBE_SECONDS):
                    await consumer.topics()
                self._recovered(host)
            except TRANSIENT as error:
                settings = self.plan.settings  # a token or a certificate may have expired
                refusal = await diagnose(settings) if settings.tls or settings.sasl else None
                self._report(host, refusal or error)

    def _report(self, host: Host, error: BaseException) -> None:
        """One line when trouble starts, and a reminder each minute."""
        brokers, self._denied = ",".join(self.plan.settings.brokers), bool(denial(error))
        refused_before, self._refused = self._refused, isinstance(error, RefusedError)
        if isinstance(error, MissingTopicError):
            trouble = f"{error}; waiting for it"
        elif self._denied or self._refused:
            trouble = f"cannot use Kafka at {brokers}: {describe(error)}; retrying"
        elif refused_before:
            return  # a secret put right between a refusal and its diagnosis looks like an outage, once
        else:
            trouble = f"cannot reach Kafka at {brokers}; retrying"
        if trouble != self._trouble or time.monotonic() - self._reported_at > REMINDER_SECONDS:
            host.log.warning(trouble, error=describe(error))
            self._trouble, self._reported_at = trouble, time.monotonic()

    def _recovered(self, host: Host) -> None:
        if self._denied:
            return  # being connected does not show that the rights have been granted
        if self._trouble:
            host.log.info("connected to Kafka")
        self._trouble = ""
