"""One broker for all the daemon's benchmarks, and feeds of one JSON observation a message."""

import atexit
import functools
import itertools
import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition

from driftline_connectors.kafka.broker import Broker
from scripts.benchmarks.daemon import PATIENCE_SECONDS, Daemon
from scripts.benchmarks.kalman import TREND
from scripts.fault_drill.cluster import create_topics

FIRST_TIME = 1_700_000_000_000  # milliseconds


class Cluster:
    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="driftline-bench-"))
        broker = Broker(self.folder / "kafka")
        atexit.register(shutil.rmtree, self.folder)
        atexit.register(broker.stop)
        broker.start()
        self.address, self._numbers = broker.address, itertools.count()
        self._watcher = self.consumer(**{"isolation.level": "read_uncommitted"})
        atexit.register(self._watcher.close)

    def consumer(self, **settings: object) -> Consumer:
        return Consumer(
            {"bootstrap.servers": self.address, "group.id": "bench", "enable.auto.commit": False} | settings
        )

    def new_topic(self, suffix: str = "") -> str:
        """A new name; the topic is that with `suffix` after it."""
        name = f"bench-{next(self._numbers)}"
        create_topics(self.address, [name + suffix], 1)
        return name

    def end_of(self, topic: str) -> int:
        return self._watcher.get_watermark_offsets(TopicPartition(topic, 0), 30)[1]

    def fill(self, topic: str, messages: Iterator[tuple[bytes, bytes]]) -> None:
        producer = Producer({"bootstrap.servers": self.address, "queue.buffering.max.messages": 0})
        for key, value in messages:
            producer.produce(topic, value, key)
        producer.flush(PATIENCE_SECONDS)

    def daemon(self, name: str, source: str, model: str = "linear", more: str = "") -> Daemon:
        tables = f'[kafka]\nbrokers = "{self.address}"\n[[pipeline]]\nname = "{name}"\nmodel = "{model}"\n'
        tables += f'input = "{source}"\nformat = "json"\n{more}\n[pipeline.params]\n'
        settings = TREND if model == "linear" else {}
        return Daemon(
            self.folder, name, tables + "".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items())
        )


@functools.cache
def cluster() -> Cluster:
    return Cluster()


def readings(count: int, keys: int, start: int = 0, field: bytes = b"value") -> Iterator[tuple[bytes, bytes]]:
    """Every key in turn, in an order shuffled afresh for each round, a millisecond apart."""
    rng = np.random.default_rng(start)
    order = itertools.chain.from_iterable(rng.permutation(keys).tolist() for _ in itertools.count())
    values = itertools.chain.from_iterable(rng.normal(size=10_000).tolist() for _ in itertools.count())
    for i, key, value in zip(range(start, start + count), order, values, strict=False):
        yield b"key-%d" % key, b'{"time":%d,"%s":%.4f}' % (FIRST_TIME + i, field, value)
