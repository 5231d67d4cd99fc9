"""Damage to topics and state. Each case recovers, or stops with a message that names the way out."""

import asyncio
import contextlib
import json
import random
import signal
import struct
import uuid
from concurrent.futures import ThreadPoolExecutor

import msgpack
import pytest
from aiokafka import TopicPartition as AioPartition
from aiokafka.consumer.fetcher import READ_COMMITTED, PartitionRecords
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords
from confluent_kafka import OFFSET_END, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
)

import driftline_connectors.kafka.clients  # noqa: F401  (it installs the guard for emptied markers)
from driftline.errors import DriftlineError
from driftline.runtime.config.plan import load_config
from driftline.service.host import PipelineHost
from driftline.service.metrics import Metrics
from driftline_connectors.kafka.broker import Broker, missing_tools
from support.commands import Daemon, by_key, driftline, json_lines, wait_for
from support.kafka import read, read_raw, send, write_config

NEW_NAME = "give the pipeline a new name"
LAZY = 'snapshot_interval = "1000d"'

pytestmark = pytest.mark.xdist_group("failures")  # one worker, and so one broker


class EagerBroker(Broker):
    def _properties(self):
        return super()._properties() | {"log.cleaner.backoff.ms": 100}


@pytest.fixture(scope="module")
def own_broker(request, tmp_path_factory):
    if missing_tools():
        request.getfixturevalue("broker")  # which skips or fails
    with EagerBroker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture(scope="module")
def feed():
    """Records, and their estimates from one uninterrupted run."""
    rng = random.Random(0)
    rows = [{"key": f"k{i % 4}", "time": 10**9 + i, "value": rng.gauss(0, 1)} for i in range(400)]
    text = "".join(json.dumps(row) + "\n" for row in rows)
    records = [(row.pop("key").encode(), msgpack.packb(row)) for row in rows]
    return records, json_lines(driftline("filter", "level", "-", input=text).stdout)


@pytest.fixture
def case(own_broker, topic, tmp_path, feed):
    if not own_broker.running:
        own_broker.start()
    return Case(own_broker, topic, tmp_path, *feed)


class Case:
    """A `level` pipeline on one partition. Most tests run its connector in a thread, which starts faster."""

    def __init__(self, broker, topic, folder, records, expected):
        self.broker, self.topic, self.folder, self.state = broker, topic, folder, f"{topic}.state"
        self.records, self.expected = records, expected
        self.admin = AdminClient({"bootstrap.servers": broker.address, "log_level": 0})
        self.create(topic)
        self.configure()

    def configure(self, pipeline="", model="level"):
        self.config = write_config(self.folder, self.broker, self.topic, model, pipeline)

    def exists(self, topic):
        return topic in self.admin.list_topics(timeout=30).topics

    def create(self, topic, config=None):
        self.admin.create_topics([NewTopic(topic, 1, 1, config=config or {})])[topic].result(60)
        wait_for(lambda: self.exists(topic))

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result(60)

    def alter(self, topic, name, value):
        entry = ConfigEntry(name, str(value), incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource("topic", topic, incremental_configs=[entry])
        self.admin.incremental_alter_configs([resource])[resource].result(60)
        wait_for(
            lambda: self.admin.describe_configs([resource])[resource].result(60)[name].value == str(value)
        )

    def add_partition(self):
        self.admin.create_partitions([NewPartitions(self.topic, 2)])[self.topic].result(60)
        wait_for(lambda: len(self.admin.list_topics(timeout=30).topics[self.topic].partitions) == 2)

    def expire(self, before):
        for done in self.admin.delete_records([TopicPartition(self.topic, 0, before)]).values():
            done.result(60)

    def recreate(self, records):
        self.delete(self.topic)
        wait_for(lambda: not self.exists(self.topic))
        self.create(self.topic)
        send(self.broker, self.topic, records, 0)

    def send(self, start, stop):
        send(self.broker, self.topic, self.records[start:stop], 0)

    @contextlib.contextmanager
    def running(self):
        (plan,), loop = load_config(self.config).plans, asyncio.new_event_loop()
        self.host = host = PipelineHost(plan, Metrics(), asyncio.Event())

        def serve():
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                runner.run(plan.connector(plan).serve(host))

        with ThreadPoolExecutor(1) as thread:
            self._serving = thread.submit(serve)
            try:
                yield
            finally:
                with contextlib.suppress(RuntimeError):  # it has ended already
                    loop.call_soon_threadsafe(host.stopping.set)

    def process(self, start, stop):
        goal = self.host.records + stop - start
        self.send(start, stop)
        wait_for(lambda: self.host.records >= goal or self._serving.done())
        assert self.host.records == goal, self._serving.exception()

    def run(self, start, stop):
        with self.running():
            self.process(start, stop)
        self._serving.result()

    def failure(self):
        error = self._serving.exception(120)
        assert isinstance(error, DriftlineError), repr(error)
        return str(error)

    def refusal(self):
        with self.running():
            message = self.failure()
        assert self.host.records == 0
        return message

    def assert_output(self, count):
        assert by_key(read(self.broker, f"{self.topic}.estimates", count)) == by_key(self.expected[:count])

    def carry_over(self):
        """The way out that the messages name. Returns the new pipeline's name, and what the export said."""
        keys, name = self.folder / "keys.jsonl", f"{self.topic}-new"
        said = driftline("state", "export", self.config, "--salvage", "-o", keys).stderr
        self.config.write_text(self.config.read_text().replace(f'name = "{self.topic}"', f'name = "{name}"'))
        driftline("state", "import", self.config, keys)
        return name, said


def test_a_compacted_state_topic_with_gaps_and_a_last_marker(case):
    eager = {"segment.ms": "50", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "0"}
    case.create(case.state, {"cleanup.policy": "compact"} | eager)
    case.configure('snapshot_interval = "1ms"')
    with case.running():
        for start in range(0, 200, 40):
            case.process(start, start + 40)

    # The log then ends in an aborted record, which would be refused if it were read, and its marker.
    zombie = Producer({"bootstrap.servers": case.broker.address, "transactional.id": str(uuid.uuid4())})
    zombie.init_transactions(60)

    def compacted():
        zombie.begin_transaction()
        zombie.produce(case.state, key=b"checkpoint", value=b"never committed")
        zombie.flush(60)
        zombie.abort_transaction(60)
        return len(read_raw(case.broker, case.state)) == 5  # four keys and a checkpoint

    wait_for(compacted)
    assert read_raw(case.broker, case.state)[0].offset() >= 4 * 6
    case.run(200, 400)
    case.assert_output(400)


def test_a_marker_emptied_by_compaction_is_passed_over():
    def batch(offset, values, control=False):
        builder = DefaultRecordBatchBuilder(2, 0, True, 7, 0, 0, 1024)
        for delta, value in enumerate(values):
            builder.append(delta, 0, b"key", value, [])
        raw = builder.build()
        struct.pack_into(">q", raw, 0, offset)
        raw[22] |= 0x20 * control  # the low byte of the attributes
        return bytes(raw)

    fetched = MemoryRecords(batch(0, [b"before"]) + batch(1, [], control=True) + batch(2, [b"after"]))
    records = PartitionRecords(AioPartition("t", 0), fetched, [], 0, None, None, False, READ_COMMITTED)
    assert [record.value for record in records] == [b"before", b"after"]


def test_input_that_expired_after_use_is_not_missed(case):
    case.run(0, 200)
    case.expire(OFFSET_END)
    case.run(200, 400)
    case.assert_output(400)


def test_input_that_expired_unread_stops_and_the_way_out_works(case):
    case.run(0, 200)
    case.send(0, 50)
    case.expire(250)
    message = case.refusal()
    assert "offsets 200 to 249" in message and "state export --salvage" in message
    name, _ = case.carry_over()
    case.run(200, 400)
    assert by_key(read(case.broker, f"{name}.estimates", 200)) == by_key(case.expected[200:])


def test_a_crash_needs_the_old_parameters_and_the_input_to_replay(case):
    case.configure(LAZY)
    case.run(0, 200)
    with Daemon(case.config) as daemon:
        case.send(200, 300)
        daemon.wait_records(100)
    case.configure(f"{LAZY}\nparams.horizon = 2")
    assert "run once with the old settings" in case.refusal()
    case.configure(LAZY)
    case.expire(250)
    message = case.refusal()
    assert "offsets 200 to 249" in message and NEW_NAME in message


@pytest.mark.parametrize("length", [50, 300], ids=["shorter", "longer"])
def test_a_recreated_input_stops(case, length):
    case.run(0, 200)
    case.recreate(case.records[100 : 100 + length])
    message = case.refusal()
    assert "the topic was recreated" in message and NEW_NAME in message


def test_an_input_recreated_behind_a_frozen_worker_stops_it(case):
    """It wakes to a topic that is longer than its position, so no fetch fails."""
    with Daemon(case.config) as daemon:
        case.send(0, 200)
        daemon.wait_records(200)
        daemon.process.send_signal(signal.SIGSTOP)
        group = f"driftline.{case.topic}"
        case.recreate(case.records[100:])
        wait_for(lambda: not case.admin.describe_consumer_groups([group])[group].result(60).members)
        daemon.process.send_signal(signal.SIGCONT)
        assert daemon.process.wait(120) == 1
        assert daemon.logged("the topic was recreated")
    case.assert_output(200)


def test_a_deleted_state_topic_stops(case):
    case.run(0, 200)
    case.delete(case.state)
    wait_for(lambda: not case.exists(case.state))
    case.send(200, 400)
    message = case.refusal()
    assert f"{case.state} is empty; restore that topic" in message and NEW_NAME in message


def test_a_state_topic_deleted_while_running_stops(case):
    with case.running():
        case.process(0, 200)
        case.delete(case.state)
        message = case.failure()
    assert case.state in message and NEW_NAME in message


def test_a_corrupt_snapshot_stops_and_the_other_keys_are_salvaged(case):
    case.run(0, 200)
    good = {record.key(): record.value() for record in read_raw(case.broker, case.state)}[b"key/k1"]
    send(case.broker, case.state, [(b"key/k1", good[:-1] + bytes([good[-1] ^ 1]))])
    message = case.refusal()
    assert "checksum does not match" in message and "state export --salvage" in message
    case.expire(OFFSET_END)
    name, said = case.carry_over()
    assert "skipped key/k1" in said
    case.run(200, 400)
    found, expected = by_key(read(case.broker, f"{name}.estimates", 200)), by_key(case.expected[200:])
    assert all(found[key] == expected[key] for key in ("k0", "k2", "k3"))


def test_a_state_topic_too_small_for_snapshots_stops_until_it_is_raised(case):
    case.create(case.state, {"cleanup.policy": "compact", "max.message.bytes": "1000"})
    message = case.refusal()
    assert "raise its max.message.bytes to" in message
    case.alter(case.state, "max.message.bytes", int(message.split()[-1]))
    case.run(0, 200)
    case.assert_output(200)


def test_a_snapshot_that_outgrows_its_topic_stops(case):
    case.create(case.state, {"cleanup.policy": "compact", "max.message.bytes": "300000"})
    case.configure('reorder_window = "1d"')
    held = [(b"k", msgpack.packb({"time": 10**9 + i, "value": 1.0, "pad": "x" * 500})) for i in range(1000)]
    send(case.broker, case.topic, held, 0)
    assert f"too big for {case.state}; raise its max.message.bytes to" in case.refusal()


def test_a_changed_model_stops_until_it_is_put_back(case):
    case.run(0, 200)
    case.configure(model="volatility")
    message = case.refusal()
    assert "put back the model" in message and NEW_NAME in message
    case.configure()
    case.run(200, 400)
    case.assert_output(400)


def test_a_changed_partition_count_stops_at_once_and_at_the_next_start(case):
    case.configure(LAZY)
    with case.running():
        case.process(0, 100)
        case.process(100, 200)
        case.add_partition()
        message = case.failure()
    assert f"has 2 partitions but {case.state} has 1" in message and NEW_NAME in message
    assert case.refusal() == message
    salvaged = json_lines(driftline("state", "export", case.config, "--salvage").stdout)
    assert [key["observations"] for key in salvaged] == [50] * 4


def test_a_refused_batch_commits_nothing_and_stops_until_the_topic_takes_it(case):
    estimates = f"{case.topic}.estimates"
    with case.running():
        case.process(0, 200)
        case.alter(estimates, "max.message.bytes", 100)
        case.send(200, 399)
        message = case.failure()
    assert f"{estimates} refused a batch" in message and "raise its max.message.bytes" in message
    case.assert_output(200)
    case.alter(estimates, "max.message.bytes", 2**20)
    with case.running():
        case.send(399, 400)
        case.assert_output(400)


def test_sigterm_while_the_broker_is_down_exits_and_loses_nothing(case):
    case.configure(LAZY)
    with Daemon(case.config) as daemon:
        for start in (0, 100):
            case.send(start, start + 100)
            daemon.wait_records(start + 100)
        case.broker.stop()
        daemon.process.terminate()
        daemon.process.wait(120)
        assert daemon.logged("the next owner will replay the input")
        assert daemon.process.returncode == bool(daemon.logged("could not stop in time"))
    case.broker.start()
    case.run(200, 400)
    case.assert_output(400)
