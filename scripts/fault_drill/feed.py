"""A paced feed that runs for as long as the faults do, and keeps a copy of all that it sends."""

import contextlib
import itertools
import json
import math
import random
import threading
from collections.abc import Iterator
from pathlib import Path

import msgpack
from confluent_kafka import Producer

from scripts.fault_drill.pipelines import PARTITIONS, PIPELINES

ROUND_SECONDS = 0.02
RECORDS_PER_ROUND = 4  # for each pipeline
FIRST_KEYS = 12
RECORDS_PER_NEW_KEY = 1000  # keys keep appearing, because a new key is saved in a way of its own
START = 946_684_800


def readings(rng: random.Random) -> Iterator[tuple[int, int, float]]:
    """(key number, time, value): noise whose scale wanders, so that alerts come and go."""
    log_scales: dict[int, float] = {}
    for count in itertools.count():
        key = rng.randrange(FIRST_KEYS + count // RECORDS_PER_NEW_KEY)
        log_scales[key] = 0.95 * log_scales.get(key, 0.0) + rng.gauss(0, 0.2)
        yield key, START + count, rng.gauss(0, 0.01 * math.exp(log_scales[key]))


class Feed:
    def __init__(self, address: str, folder: Path, seed: int) -> None:
        self._folder, self._readings = folder, readings(random.Random(seed))
        # Idempotent and endlessly patient: the input must itself hold each record once.
        patient = {"enable.idempotence": True, "message.timeout.ms": 0, "reconnect.backoff.max.ms": 500}
        # librdkafka can forget a broker that shuts down, and then waits for its next routine refresh.
        patient["topic.metadata.refresh.interval.ms"] = 1000
        self._producer = Producer({"bootstrap.servers": address, "log_level": 0, **patient})
        self._stopping, self._thread = threading.Event(), threading.Thread(target=self._run, daemon=True)
        self._refusals: list[object] = []
        self.sent = 0

    @property
    def undelivered(self) -> int:
        return len(self._producer)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def flush(self) -> None:
        if self._producer.flush(120) or self._refusals:
            raise RuntimeError(f"the feed could not deliver its records: {self._refusals[:1]}")

    def _delivered(self, error: object, _: object) -> None:
        if error:
            self._refusals.append(error)

    def _run(self) -> None:
        with contextlib.ExitStack() as files:
            copies = [files.enter_context(each.readings(self._folder).open("w")) for each in PIPELINES]
            while not self._stopping.wait(ROUND_SECONDS):
                for number, time, value in itertools.islice(self._readings, RECORDS_PER_ROUND):
                    for pipeline, copy in zip(PIPELINES, copies, strict=True):
                        key, message = f"key-{number}", {"time": time, pipeline.input: value}
                        self._producer.produce(
                            pipeline.name,
                            key=key,
                            value=msgpack.packb(message),
                            partition=number % PARTITIONS,
                            on_delivery=self._delivered,
                        )
                        copy.write(json.dumps({"key": key} | message) + "\n")
                        self.sent += 1
                self._producer.poll(0)
