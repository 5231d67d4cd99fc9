"""A pipeline's topics: their names, their creation, and the checks on those that already exist."""

import asyncio
from dataclasses import dataclass
from typing import Any

from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import KafkaError, TopicAlreadyExistsError, for_code

from driftline.errors import ConfigError, StateError
from driftline.runtime.config.plan import PipelineConfig
from driftline_connectors.kafka.clients import BATCH_BYTES, TRANSIENT, open_admin
from driftline_connectors.kafka.settings import KafkaSettings

DEAD_LETTER_BYTES = 16 * 2**20  # a compressed input record can be far larger than the usual 1 MB
FRAMING_BYTES = 8192  # room for a record's key, headers and envelope
WATCH_SECONDS = 2.0
REREAD_WARNING = 'Imported keys meet their old records again, unless [kafka] start is "latest"'


class MissingTopicError(KafkaError):
    def __str__(self) -> str:
        return f"the topic {self.args[0]!r} does not exist"


@dataclass(frozen=True)
class Topic:
    name: str
    partitions: int
    max_bytes: int


@dataclass(frozen=True)
class Topics:
    input: str
    estimates: Topic
    alerts: Topic
    dead_letters: Topic
    state: Topic  # with as many partitions as the input


def group_of(config: PipelineConfig) -> str:
    return f"driftline.{config.name}"


def state_topic_of(config: PipelineConfig) -> str:
    return f"{config.name}.state"


def topic_names(config: PipelineConfig) -> list[str]:
    return [config.input, *config.output_names(), state_topic_of(config)]


async def partition_counts(admin: Any) -> dict[str, int]:
    # Asking about every topic avoids creating one on a broker that does so on request.
    return {topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()}


async def create_missing(
    admin: Any, settings: KafkaSettings, wanted: dict[str, dict[str, str]], partitions: int
) -> dict[str, int]:
    """Create those of `wanted` (name: config) that are missing; returns all partition counts."""
    counts = await partition_counts(admin)
    if missing := [name for name in wanted if name not in counts]:
        replicas = settings.replication_factor or min(3, len((await admin.describe_cluster())["brokers"]))
        topics = [NewTopic(name, partitions, replicas, topic_configs=wanted[name]) for name in missing]
        for name, code, *message in (await admin.create_topics(topics)).topic_errors:
            error = for_code(code)
            if code and error.retriable:
                raise error(name)
            if code and error is not TopicAlreadyExistsError:
                why = message[0] if message and message[0] else error.__name__
                raise ConfigError(f"cannot create the topic {name!r} ({why}); create it yourself")
    async with asyncio.timeout(10):
        while not all(counts.get(name) for name in wanted):
            await asyncio.sleep(0.05)
            counts = await partition_counts(admin)
    return counts


async def _configs(admin: Any, names: list[str]) -> dict[str, dict[str, str]]:
    configs = {}
    for response in await admin.describe_configs(
        [ConfigResource(ConfigResourceType.TOPIC, n) for n in names]
    ):
        for code, _, _, name, entries in response.resources:
            if code:
                raise for_code(code)(name)
            configs[name] = {entry[0]: entry[1] for entry in entries}
    return configs


def _check_state_topic(source: str, state: str, counts: dict[str, int], config: dict[str, str]) -> None:
    if config["cleanup.policy"] != "compact":
        raise ConfigError(
            f"the topic {state} would lose state with age; set its cleanup.policy to compact. If it was "
            "deleted and the broker made it anew, restore it from a copy or give the pipeline a new name"
        )
    if counts[state] != counts[source]:
        raise StateError(
            f"{source} has {counts[source]} partitions but {state} has {counts[state]}, so keys no longer "
            "meet their state; give the pipeline a new name, and carry the keys over with "
            f"`driftline state export --salvage` and `driftline state import`. {REREAD_WARNING}"
        )


async def watch_topics(settings: KafkaSettings, topics: Topics) -> None:
    """Runs until a topic is deleted or stops fitting, and raises that.

    The clients would not tell: they wait for a missing topic in silence, and take minutes to see
    new partitions, while keys that have moved start from the prior.
    """
    state = topics.state.name
    names = [topics.input, state, topics.estimates.name, topics.alerts.name, topics.dead_letters.name]
    while True:
        try:
            async with open_admin(settings) as admin:
                while True:
                    counts = await partition_counts(admin)
                    for name in names:
                        if not counts.get(name):
                            raise MissingTopicError(name)
                    _check_state_topic(topics.input, state, counts, (await _configs(admin, [state]))[state])
                    await asyncio.sleep(WATCH_SECONDS)
        except MissingTopicError:
            raise
        except TRANSIENT:  # an unreachable cluster is the connector's to report
            await asyncio.sleep(WATCH_SECONDS)


async def prepare_topics(
    admin: Any, settings: KafkaSettings, config: PipelineConfig, key_bytes: int
) -> Topics:
    partitions = (await partition_counts(admin)).get(config.input)
    if not partitions:
        raise MissingTopicError(config.input)
    estimates, alerts, dead_letters = config.output_names()
    state, state_bytes = state_topic_of(config), max(key_bytes, BATCH_BYTES) + FRAMING_BYTES
    wanted = {
        estimates: {},
        alerts: {},
        dead_letters: {"max.message.bytes": str(DEAD_LETTER_BYTES)},
        # Only closed segments are compacted, and a restore reads whatever is not.
        state: {"cleanup.policy": "compact", "segment.bytes": str(64 * 2**20), "segment.ms": "3600000"}
        | {"max.message.bytes": str(max(2 * state_bytes, 2**20))},
    }
    counts = await create_missing(admin, settings, wanted, partitions) | {config.input: partitions}
    configs = await _configs(admin, list(wanted))
    found = {name: Topic(name, counts[name], int(configs[name]["max.message.bytes"])) for name in wanted}
    _check_state_topic(config.input, state, counts, configs[state])
    for name, topic in found.items():
        needed = state_bytes if name == state else BATCH_BYTES + FRAMING_BYTES
        if topic.max_bytes < needed:
            raise ConfigError(
                f"the topic {name} takes {topic.max_bytes} bytes; raise its max.message.bytes to {needed}"
            )
    return Topics(config.input, found[estimates], found[alerts], found[dead_letters], found[state])
