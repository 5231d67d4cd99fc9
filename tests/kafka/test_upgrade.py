"""Upgrading from release 0.1.0, whose own code runs here, on a real broker."""

import contextlib
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from driftline import Filter
from golden import release
from support.commands import Daemon, by_key
from support.kafka import read, send, write_config

# A model whose layout is that of the release, so that either can read what the other wrote.
PARAMETERS = {"chain": [[0.99, 0.01], [0.01, 0.99]], "means": [0.0, 0.3], "sds": [1.0, 1.0]}
PIPELINE = "".join(f"params.{name} = {value}\n" for name, value in PARAMETERS.items())
PIPELINE += 'snapshot_interval = "1000d"\n'
KEYS, PART = 8, 80


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    env = release.environment(folder)
    where = subprocess.check_output([sys.executable, "-c", "import driftline; print(driftline)"], env=env)
    assert str(folder) in where.decode()
    return env


class Feed:
    def __init__(self, broker, topic):
        self._broker, self._topic, self._live = broker, topic, Filter("hidden_markov", **PARAMETERS)
        self._rng, self._expected = np.random.default_rng(0), []

    def send(self):
        values = self._rng.normal(size=PART).tolist()
        for partition in range(2):
            rows = [(f"k{i % KEYS}", value) for i, value in enumerate(values) if i % 2 == partition]
            self._expected += [dict(self._live.update(value, key=key)) for key, value in rows]
            records = [(key.encode(), msgpack.packb({"value": value})) for key, value in rows]
            send(self._broker, self._topic, records, partition)

    def check(self):
        """Each reading has one estimate, that of a filter that never stopped. The chain is slow to forget."""
        found = by_key(read(self._broker, f"{self._topic}.estimates", len(self._expected)))
        for key, expected in by_key(self._expected).items():
            assert [row["time"] for row in found[key]] == [row["time"] for row in expected]
            assert [row["level"] for row in found[key]] == pytest.approx([row["level"] for row in expected])

    def flow(self):
        self.send()
        self.check()


@pytest.fixture
def feed(broker, topic):
    admin = AdminClient({"bootstrap.servers": broker.address, "log_level": 0})
    admin.create_topics([NewTopic(topic, 2, 1)])[topic].result(60)
    return Feed(broker, topic)


def test_a_kill_and_then_the_upgrade(broker, topic, tmp_path, released, feed):
    config = write_config(tmp_path, broker, topic, "hidden_markov", PIPELINE)
    with Daemon(config, env=released) as old:
        feed.send()
        old.wait_records(PART)
        feed.flow()  # no snapshot covers these
    feed.send()
    with Daemon(config) as new:
        new.wait_records(PART)
        feed.check()
        assert len(new.logged("replaying under other code")) >= 2
        assert new.stop() == 0

    # A guard adds a field, so the release must stop.
    (guarded := tmp_path / "guarded.toml").write_text(config.read_text() + "params.stuck_after = 1000\n")
    with Daemon(guarded) as new:
        feed.send()
        new.wait_records(PART)
        assert new.stop() == 0
    feed.send()
    with Daemon(config, env=released) as old:
        assert old.process.wait(120) == 1
        assert "another model or state size" in str(old.logs())
    with Daemon(guarded) as new:
        new.wait_records(PART)
        feed.check()


def test_a_rolling_upgrade_in_which_a_partition_moves_back(broker, topic, tmp_path, released, feed):
    config = write_config(tmp_path, broker, topic, "hidden_markov", PIPELINE)

    def joined(**options):
        daemon = workers.enter_context(Daemon(config, **options))
        feed.send()
        daemon.wait(lambda: daemon.logged("partition live"))
        feed.flow()
        daemon.wait_records(1)
        return daemon

    with contextlib.ExitStack() as workers:
        first, second = joined(env=released), joined(env=released)
        assert first.stop() == 0
        joined().kill()
        feed.flow()  # the release finishes the replay that the new worker left
        assert second.process.poll() is None
        joined()
        assert second.stop() == 0
        feed.flow()
