"""The daemon's peak resident memory under a backlog, and while its output is stalled.

Run `python -m scripts.benchmarks.memory [--json]`. It needs Linux, for /proc, and Java, for the broker.
"""

import argparse
import json
import random
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import msgpack
from confluent_kafka import Producer

from scripts.benchmarks.daemon import PATIENCE_SECONDS, Daemon
from scripts.fault_drill.cluster import ProxiedBroker, create_topics

BACKLOGS = (100_000, 1_000_000)
KEYS, PARTITIONS = 1000, 2
STALL_SECONDS = 40  # past the deadline of a commit, so that it includes a retry


def peak_after(daemon: Daemon, records: int) -> float:
    daemon.finish(records)
    return daemon.mib("VmHWM")


def sit_out_stall(daemon: Daemon, figure: str) -> Iterator[tuple[str, float]]:
    """The peak halfway and at the end. Their difference is the growth."""
    for part in (1, 2):
        time.sleep(STALL_SECONDS / 2)
        yield f"{figure}_{part * STALL_SECONDS // 2}s_mib", daemon.mib("VmHWM")
    if daemon.total("records_in_total") >= max(BACKLOGS) / 2:
        raise RuntimeError("the output did not stall")


def readings(count: int) -> Iterator[tuple[str, dict[str, float]]]:
    rng = random.Random(0)
    return ((f"key-{i % KEYS}", {"time": 10**9 + i // KEYS, "value": rng.gauss(0, 1)}) for i in range(count))


def pipeline(name: str, source: str) -> str:
    return f'[[pipeline]]\nname = "{name}"\nmodel = "level"\ninput = "{source}"\n'


def fill(address: str, topic: str, count: int) -> None:
    producer = Producer({"bootstrap.servers": address, "queue.buffering.max.messages": 0})
    for key, message in readings(count):
        producer.produce(topic, key=key, value=msgpack.packb(message))
    producer.flush(PATIENCE_SECONDS)


def on_kafka(folder: Path) -> Iterator[tuple[str, float]]:
    broker = ProxiedBroker(folder / "kafka")
    kafka = f'[kafka]\nbrokers = "{broker.proxy.address}"\n'
    with broker.proxy, broker:
        for count in BACKLOGS:
            topic = f"backlog-{count}"
            create_topics(broker.address, [topic], PARTITIONS)
            fill(broker.address, topic, count)
            with Daemon(folder, topic, kafka + pipeline(topic, topic)) as daemon:
                yield f"kafka_backlog_{count}_mib", peak_after(daemon, count)
        broker.proxy.stall(b"stalled.estimates")
        with Daemon(folder, "stalled", kafka + pipeline("stalled", topic)) as daemon:
            daemon.wait(lambda: broker.proxy.stalled)
            yield from sit_out_stall(daemon, "kafka_stalled")


def on_files(folder: Path) -> Iterator[tuple[str, float]]:
    for count in BACKLOGS:
        name, source = f"file-{count}", f"{count}.jsonl"
        with (folder / source).open("w") as file:
            file.writelines(json.dumps({"key": key} | message) + "\n" for key, message in readings(count))
        # With `follow` the process outlives its input, so its peak can still be read.
        with Daemon(folder, name, pipeline(name, source) + "follow = true") as daemon:
            yield f"local_backlog_{count}_mib", peak_after(daemon, count)
    with Daemon(folder, "piped", pipeline("piped", source) + 'estimates = "-"') as daemon:
        daemon.wait(lambda: daemon.total("keys"))
        yield from sit_out_stall(daemon, "local_stalled")


def warm_up(folder: Path) -> None:
    """Compiling takes more memory than running, and would hide any growth."""
    (folder / "few.jsonl").write_text('{"key": "k", "value": 1}\n')
    with Daemon(folder, "few", pipeline("few", "few.jsonl") + "follow = true") as daemon:
        daemon.finish(1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.benchmarks.memory", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments, figures = parser.parse_args(), {}
    with tempfile.TemporaryDirectory(prefix="driftline-memory-") as folder:
        warm_up(Path(folder))
        for measure in (on_kafka, on_files):
            for name, value in measure(Path(folder)):
                figures[name] = value
                if not arguments.json:
                    print(f"{name:36}{value:8.1f}", flush=True)
    if arguments.json:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
