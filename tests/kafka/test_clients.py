"""Other people's clients, codecs and message shapes, through one daemon and a real broker."""

import asyncio
import dataclasses
import itertools
import json

import confluent_kafka
import msgpack
import pytest
from confluent_kafka.admin import AdminClient, NewTopic
from kafka.record import MemoryRecords
from typer.testing import CliRunner

import kafka
from driftline.cli.main import app
from driftline.runtime.config.plan import load_config
from driftline_connectors.kafka import stored
from driftline_connectors.kafka.intake import LARGEST_BATCH
from driftline_connectors.kafka.topics import state_topic_of
from support.commands import Daemon, by_key, json_lines
from support.kafka import read, read_raw, send, write_config
from support.registry import MockRegistry, record
from support.tasks import Partition

CODECS = ("gzip", "snappy", "lz4", "zstd")
STRAYS = ("k0", "a", "b", "c", "d", "e")
# Both clients skip compression that saves nothing, hence the padding.
READINGS = [{"value": float(i % 7), "padding": "x" * 200} for i in range(20)]


def with_confluent(broker, topic, key, codec):
    producer = confluent_kafka.Producer({"bootstrap.servers": broker.address, "compression.type": codec})
    for i, reading in enumerate(READINGS, 1):
        producer.produce(topic, msgpack.packb(reading), key, timestamp=1000 * i)
    assert producer.flush(30) == 0


def with_kafka_python(broker, topic, key, codec):
    producer = kafka.KafkaProducer(bootstrap_servers=broker.address, compression_type=codec, linger_ms=20)
    sent = [
        producer.send(topic, msgpack.packb(reading), key, timestamp_ms=1000 * i)
        for i, reading in enumerate(READINGS, 1)
    ]
    for each in sent:
        each.get(30)
    producer.close()


def read_with_kafka_python(broker, topic, count):
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
    consumer = kafka.KafkaConsumer(
        topic, bootstrap_servers=broker.address, consumer_timeout_ms=30_000, **options
    )
    found = [msgpack.unpackb(each.value) for each in itertools.islice(consumer, count)]
    consumer.close()
    return found


def stored_codecs(broker, topic):
    """Each key with the codec of its batch, from the broker's own files."""
    (segment,) = broker.log.parent.rglob(f"{topic}-0/*.log")
    batches = iter(MemoryRecords(segment.read_bytes()).next_batch, None)
    return {
        (each.key.decode(), ("none", *CODECS)[batch.compression_type]) for batch in batches for each in batch
    }


def create(broker, *topics):
    admin = AdminClient({"bootstrap.servers": broker.address})
    for done in admin.create_topics(list(topics)).values():
        done.result(30)


@pytest.fixture
def registry():
    with MockRegistry() as running:
        yield running


def test_clients_codecs_lists_and_avro(broker, topic, tmp_path, registry):
    lists, avro = f"{topic}-lists", f"{topic}-avro"
    kept = {"retention.ms": "-1"}  # its records are dated 1970, and the broker would soon delete them
    create(broker, NewTopic(topic, 1, config=kept), NewTopic(lists, 2), NewTopic(avro, 1))
    more = f"""time = "$timestamp"
        [[pipeline]]
        name = "{lists}"
        model = "level"
        input = "{lists}"
        each = "all"
        key = "of.id"
        [[pipeline]]
        name = "{avro}"
        model = "level"
        input = "{avro}"
        format = "avro"
        output_format = "json"
        [[pipeline]]
        name = "{avro}-out"
        model = "level"
        input = "{avro}"
        format = "avro"
    """
    config = write_config(tmp_path, broker, topic, "level", more, f'schema_registry = "{registry.url}"')

    expected = Partition()
    for produce, codec in itertools.product((with_confluent, with_kafka_python), CODECS):
        produce(broker, topic, (key := f"{produce.__name__}-{codec}").encode(), codec)
        expected.send(*((key, reading | {"time": i}) for i, reading in enumerate(READINGS, 1)))
        assert (key, codec) in stored_codecs(broker, topic)

    # More observations in one fetch than one commit takes, and a key on both partitions.
    size = 3000
    many = [
        {"of": {"id": f"k{i % 2}"}, "all": [{"value": (i + j) % 5} for j in range(size)]}
        for i in range(LARGEST_BATCH // size + 2)
    ]
    send(broker, lists, [(None, msgpack.packb(message)) for message in many], partition=0)
    strays = [{"of": {"id": key}, "all": [{"value": 1}, {"value": "bad"}]} for key in STRAYS]
    send(broker, lists, [(None, msgpack.packb(message)) for message in strays], partition=1)

    send(broker, avro, [(b"k", registry.write(record(value="double"), each)) for each in READINGS])
    registry.failure = (503, {})

    with Daemon(config) as daemon:
        daemon.wait(lambda: daemon.metric("records_in_total", pipeline=lists) == len(many) + len(STRAYS))
        daemon.wait(lambda: any("answered 503" in line["error"] for line in daemon.logged("interrupted")))
        assert daemon.metric("records_in_total", pipeline=avro) == 0
        registry.failure = None
        daemon.wait_records(len(expected.estimates) + len(many) + len(STRAYS) + 2 * len(READINGS))
        assert daemon.logged("a key arrives on two partitions")
        assert daemon.metric("records_rejected_total") == len(STRAYS)

    count = len(expected.estimates)
    assert read(broker, f"{topic}.estimates", count) == expected.estimates
    assert read_with_kafka_python(broker, f"{topic}.estimates", count) == expected.estimates

    unpacked = Partition(each="all", key="of.id").send(*(("", message) for message in many)).estimates
    published = [each for each in read_raw(broker, f"{lists}.estimates") if each.partition() == 0]
    same = [msgpack.unpackb(each.value()) for each in published] == unpacked
    assert same

    # Imported keys go where the input has them, and not where their hashes would send them.
    plan, moved = load_config(config).plans[1], STRAYS[1:]
    plan = dataclasses.replace(plan, config=plan.config.model_copy(update={"name": f"{lists}-new"}))
    store = Partition().send(*((key, {"value": 1}) for key in moved)).store
    asyncio.run(stored.import_state(plan, {key: store[f"key/{key}".encode()] for key in moved}))
    snapshots = [each for each in read_raw(broker, state_topic_of(plan.config)) if b"/" in each.key()]
    assert [each.partition() for each in snapshots] == [1] * len(moved)

    plain = Partition().send(*(("k", each) for each in READINGS)).estimates
    assert [json.loads(each.value()) for each in read_raw(broker, f"{avro}.estimates")] == plain
    shown = CliRunner().invoke(app, ["tail", f"{avro}-out.estimates", "--config", str(config)])
    assert by_key(json_lines(shown.stdout)) == by_key(plain)
