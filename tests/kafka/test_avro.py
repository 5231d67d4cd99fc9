"""Avro against a mock registry, with no broker."""

import ssl
import struct
import uuid
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import msgpack
import pytest
import trustme
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from driftline import ConfigError
from driftline.runtime.config.plan import parse_config
from driftline_connectors.kafka import avro
from driftline_connectors.kafka.avro_output import AvroWriter
from driftline_connectors.kafka.intake import Intake
from driftline_connectors.kafka.registry import RegistryError
from driftline_connectors.kafka.restore import new_task
from support.registry import MockRegistry, frame, record
from support.tasks import Partition

VALUE = record(value="double")


@pytest.fixture
def registry():
    avro._fetch.cache_clear()
    with MockRegistry() as running:
        yield running


def plan_for(registry_table, **settings):
    pipeline = {"name": "p", "model": "level", "input": "t", "format": "avro"} | settings
    kafka = {"schema_registry": registry_table} if registry_table else {}
    return parse_config({"kafka": kafka, "pipeline": [pipeline]}, Path()).plans[0]


class Worker:
    """One partition's owner, whose topics are a list and a dict."""

    def __init__(self, registry_table, **settings):
        self.plan = plan_for(registry_table, **settings)
        self.log, self.store, self.estimates, self.problems = [], {}, [], []
        self.crash()

    def crash(self):
        avro._fetch.cache_clear()
        self.task = new_task(self.plan)
        self.intake, journal = Intake(self.plan, self.task), self.task.journal
        journal.load(self.store.items())
        journal.loaded()
        if missed := self.log[journal.replay_from : journal.next_offset]:
            self.intake.replay(missed)
        return self

    def send(self, *values, key=b"k"):
        for value in values:
            self.log.append(SimpleNamespace(key=key, value=value, offset=len(self.log), timestamp=0))
        self.outputs, _ = self.intake.process(self.log[self.task.journal.next_offset :])
        self.store |= dict(self.task.journal.changes())
        self.estimates += map(msgpack.unpackb, self.outputs.estimates.values)
        self.problems += [letter.problem for letter in self.outputs.dead_letters]
        return self


def plain(*messages):
    return Partition().send(*(("k", m if isinstance(m, dict) else {"value": m}) for m in messages)).estimates


def test_bytes_written_by_hand_from_the_specification(registry):
    stamp = {"type": "long", "logicalType": "timestamp-millis"}
    number = registry.add(record(time=["null", stamp], value=["null", "double"]))
    # Zigzag varints: branch 1 is 02, 1000 is d0 0f, and 2000 is a0 1f.
    bodies = b"\x02\xd0\x0f\x02" + struct.pack("<d", 2.5), b"\x02\xa0\x1f\x00"
    worker = Worker(registry.url).send(*(frame(number, body) for body in bodies))
    assert worker.estimates == plain({"time": 1, "value": 2.5}, {"time": 2, "value": None})
    assert registry.asked == [f"/schemas/ids/{number}"]


def test_logical_types_under_a_schema_that_keeps_changing(registry):
    when, price = datetime(1969, 7, 20, tzinfo=UTC), {"type": "bytes", "logicalType": "decimal"}
    times = [("long", "timestamp-millis", when), ("long", "timestamp-micros", when)]
    times += [("long", "local-timestamp-micros", datetime(1969, 7, 20, 9))]
    times += [("int", "date", datetime(1969, 7, 21).date())]
    identity, values = uuid.UUID(int=1), []
    for kind, logical, time in times:
        schema = record(
            id={"type": "string", "logicalType": "uuid"},
            time={"type": kind, "logicalType": logical},
            value=price | {"precision": 9, "scale": 2},
        )
        values.append(registry.write(schema, {"id": identity, "time": time, "value": Decimal("1.25")}))
    found = Worker(registry.url, key="id", timezone="Asia/Tokyo").send(*values).estimates
    assert [each["time"] for each in found] == ["1969-07-20T00:00:00Z"] * 3 + ["1969-07-20T15:00:00Z"]
    assert {(each["key"], each["level"]) for each in found} == {(str(identity), 1.25)}


def test_references_lists_avro_keys_and_commands(registry):
    registry.subjects["reading"] = registry.add(VALUE)
    batch = record("Batch", driftline=["null", "string"], all=["null", {"type": "array", "items": "Reading"}])
    number = registry.add(batch, references=[{"name": "Reading", "subject": "reading", "version": 1}])
    two = frame(number, b"\x00\x02\x04" + struct.pack("<dd", 1, 2) + b"\x00")
    worker = Worker(registry.url, each="all").send(two, key=registry.write("string", "k"))
    worker.send(
        frame(number, b"\x02\x0areset\x00"), two, key=registry.write(record(id="string"), {"id": "k"})
    )
    assert worker.estimates == plain(1, 2, {"driftline": "reset"}, 1, 2)
    assert worker.send(two, key=frame(99, b"")).problems[0].reason == "bad_key"


def test_bad_records_are_dead_letters_and_spare_the_rest(registry):
    good, empties = registry.write(VALUE, {"value": 1.0}), record(all={"type": "array", "items": "null"})
    bad = {
        None: "Confluent framing",
        b'{"value": 1}': "Confluent framing",
        frame(99, b"a"): "no schema 99",
        frame(99, b"b"): "no schema 99",
        frame(2**32 - 1, b""): "no schema",
        good[:-1]: "not valid under schema 1",
        good + b"\0": "left over",
        good + bytes(70_000): "the limit is 65536",
        registry.write("double", 1.0): "should be a record",
        frame(registry.add({}, schemaType="PROTOBUF"), b""): "is PROTOBUF",
        frame(registry.add({"type": "nonsense"}), b""): "cannot be used",
        frame(registry.add(record(next=["null", "Reading"])), b"\x02" * 60_000): "recursive",
        frame(registry.add(empties), b"\xfe" * 8 + b"\x01"): "take no bytes",
    }
    worker = Worker(registry.url).send(good, *bad, good)
    assert worker.estimates == plain(1, 1)
    assert [letter.original for letter in worker.outputs.dead_letters] == list(bad)
    for problem, words in zip(worker.problems, bad.values(), strict=True):
        assert words in problem.detail
    assert registry.asked.count("/schemas/ids/99") == 1


def test_no_body_breaks_the_reader(registry):
    number = registry.add(
        record(time=["null", "string"], value=["float", {"type": "map", "values": "bytes"}])
    )
    worker = Worker(registry.url)

    @settings(max_examples=100, suppress_health_check=list(HealthCheck))
    @given(st.binary(max_size=12))
    def send(body):
        worker.send(frame(number, body))
        assert len(worker.estimates) + len(worker.problems) == len(worker.log)

    send()


@pytest.mark.parametrize(
    "failure", [(503, {}), (401, {}), (404, "<html>"), (200, "<html>"), (302, {})], ids=str
)
def test_a_failing_registry_stalls_and_loses_nothing(registry, failure):
    worker, registry.failure = Worker(registry.url), failure
    with pytest.raises(RegistryError, match=f"answered {failure[0]}"):
        worker.send(*(registry.write(VALUE, {"value": x}) for x in (1, 2)))
    registry.failure = None
    assert (worker.send().estimates, worker.problems) == (plain(1, 2), [])


def test_a_registry_that_is_gone_stalls_too(registry):
    registry.__exit__()
    with pytest.raises(RegistryError, match="cannot reach the schema registry"):
        Worker(registry.url).send(frame(1, b""))


def test_a_replay_is_the_same_whatever_the_registry_says_by_then(registry):
    def reading(value, number=1):
        return frame(number, struct.pack("<d", value))

    registry.add(VALUE)
    worker = Worker(registry.url).send(reading(1)).send(reading(2), reading(50, 2), reading(60, 3))
    assert [registry.add(record(name, value="double")) for name in ("Second", "Third")] == [2, 3]
    worker.send(reading(3, 2))
    lost = registry.schemas.pop(1)
    with pytest.raises(RegistryError, match="lost schema 1"):
        worker.crash()
    registry.schemas[1] = lost
    assert worker.crash().send(reading(4)).estimates == plain(1, 2, 3, 4)


def test_the_cache_is_bounded(registry):
    schemas = [record(f"R{i}", value="double") for i in range(avro.CACHED_SCHEMAS + 5)]
    worker = Worker(registry.url).send(*(registry.write(schema, {"value": 1}) for schema in schemas))
    assert (len(worker.estimates), avro._fetch.cache_info().currsize) == (len(schemas), avro.CACHED_SCHEMAS)


def test_a_login_is_read_afresh_and_never_quoted(registry, tmp_path):
    (secret := tmp_path / "secret").write_text("hunter2\n")
    worker = Worker({"url": registry.url, "username": "user", "password": {"file": str(secret)}})
    registry.login = "Basic dXNlcjpwYXNz"
    with pytest.raises(RegistryError, match="check the login") as refusal:
        worker.send(value := registry.write(VALUE, {"value": 1}))
    assert "hunter2" not in f"{refusal.value}{worker.plan}"
    secret.write_text("pass")
    assert worker.send().estimates == plain(1)
    registry.login = "Bearer pass"
    assert Worker({"url": registry.url, "token": {"file": str(secret)}}).send(value).estimates == plain(1)


def test_the_registrys_certificate_is_checked(tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with MockRegistry(tls) as registry:
        value = registry.write(VALUE, {"value": 1})
        with pytest.raises(RegistryError, match="SSLCertVerificationError"):
            Worker(registry.url).send(value)
        assert Worker({"url": registry.url, "ca": str(tmp_path / "ca.pem")}).send(value).estimates == plain(1)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (None, "Avro needs schema_registry"),
        ("https://user:hunter2@registry.invalid", "no password"),
        ({"url": "https://registry.invalid", "username": "u", "password": "hunter2"}, "never the secret"),
        ({"url": "https://registry.invalid", "username": "u"}, "username and password"),
        ({"url": "http://registry.invalid", "token": {"env": "PATH"}}, "needs an https"),
    ],
)
def test_a_wrong_registry_table_is_explained(table, words):
    with pytest.raises(ConfigError, match=words) as refusal:
        plan_for(table)
    assert "hunter2" not in str(refusal.value)


def test_output_holds_what_msgpack_would(registry):
    worker = Worker(registry.url, rules={"big": {"output": "level", "above": 0, "warmup": 0}})
    outputs = worker.send(*(registry.write(VALUE, {"value": x}) for x in (1, 2, 4, 3, 5, 4))).outputs
    (alert,) = map(msgpack.unpackb, outputs.alerts.values)
    AvroWriter(worker.plan).rewrite(outputs)
    assert list(map(registry.read, outputs.estimates.values)) == worker.estimates
    assert alert.items() <= registry.read(outputs.alerts.values[0]).items()
    assert list(registry.subjects) == ["p.estimates-value", "p.alerts-value"]
    registry.failure = (409, {})
    with pytest.raises(ConfigError, match="incompatible"):
        AvroWriter(worker.plan)
