"""From produce to committed read at a steady rate, and memory over a soak."""

import itertools
import multiprocessing
import time

import numpy as np
from confluent_kafka import Producer, TopicPartition

from scripts.benchmarks.cluster import cluster, readings
from scripts.benchmarks.timing import Figures

RATE, KEYS = 10_000, 10_000
WARM_SECONDS, SOAK_MINUTES = 10, 20


def produce(address: str, topic: str, count: int, start: float) -> None:
    """Open loop: record i is due at start + i/RATE, however late the ones before it were."""
    producer, messages, sent = (
        Producer({"bootstrap.servers": address, "linger.ms": 2}),
        readings(count, KEYS),
        0,
    )
    while sent < count:
        due = min(max(int((time.time() - start) * RATE), sent), count)
        for key, value in itertools.islice(messages, due - sent):
            producer.produce(topic, value, key)
        sent = due
        producer.poll(0)
        time.sleep(0.001)
    producer.flush(60)


def feeding(topic: str, count: int) -> tuple[multiprocessing.process.BaseProcess, float]:
    start = time.time() + 4  # time for the new process to import
    arguments = (cluster().address, topic, count, start)
    feeder = multiprocessing.get_context("spawn").Process(target=produce, args=arguments, daemon=True)
    feeder.start()
    return feeder, start


def latency(quick: bool) -> Figures:
    """One partition keeps the order, so estimate i answers record i. Each is timed from when it was due."""
    count = RATE * (WARM_SECONDS + (15 if quick else 60))
    source, name = cluster().new_topic(), cluster().new_topic(".estimates")
    consumer, arrivals = cluster().consumer(**{"fetch.wait.max.ms": 5}), []
    consumer.assign([TopicPartition(f"{name}.estimates", 0, 0)])

    def all_read() -> bool:
        arrivals.extend([time.time()] * size if (size := len(consumer.consume(2000, 0.002))) else ())
        return len(arrivals) >= count

    with cluster().daemon(name, source) as daemon:
        daemon.wait(lambda: daemon.total("partitions"))
        feeder, start = feeding(source, count)
        daemon.wait(lambda: all_read() or len(arrivals) >= RATE * WARM_SECONDS, pause=0)
        before, cpu = daemon.total("state_written_bytes_total"), daemon.cpu_seconds()
        daemon.wait(all_read, pause=0)
        written, cpu = daemon.total("state_written_bytes_total") - before, daemon.cpu_seconds() - cpu
    feeder.join()
    consumer.close()
    waits = 1000 * (np.array(arrivals) - start - np.arange(count) / RATE)[RATE * WARM_SECONDS :]
    yield "latency_median_ms", np.median(waits)
    yield "latency_p99_ms", np.percentile(waits, 99)
    yield "latency_cores_used", cpu * RATE / len(waits)
    yield "state_bytes_per_observation", written / len(waits)


def soak(quick: bool) -> Figures:
    source, name = cluster().new_topic(), cluster().new_topic(".estimates")
    with cluster().daemon(name, source) as daemon:
        daemon.wait(lambda: daemon.total("partitions"))
        feeder, start = feeding(source, RATE * 60 * SOAK_MINUTES)
        for minute in (1, 5, 10, 15, SOAK_MINUTES):
            time.sleep(max(start + 60 * minute - time.time(), 0))
            daemon.finish(RATE * 60 * minute)
            yield f"soak_minute_{minute}_mib", daemon.mib()
    feeder.join()
