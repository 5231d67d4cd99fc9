"""The daemon's peak resident memory under a backlog, and while its output is stalled.

Run `python -m benchmarks.memory [--json]`. It needs Linux, for /proc, and Java, for the broker.
"""

import argparse
import contextlib
import json
import random
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path

import msgpack
from confluent_kafka import Producer

from chaos.cluster import ProxiedBroker, create_topics
from driftline_connectors.kafka.broker import free_port

BACKLOGS = (100_000, 1_000_000)
KEYS, PARTITIONS = 1000, 2
STALL_SECONDS = 40  # past the deadline of a commit, so that it includes a retry
PATIENCE_SECONDS = 600


class Daemon:
    def __init__(self, folder: Path, name: str, tables: str) -> None:
        self._port, config = free_port(), folder / f"{name}.toml"
        config.write_text(f"[http]\nport = {self._port}\n{tables}\n")
        self._log = config.with_suffix(".log")
        with self._log.open("w") as log:
            command = [sys.executable, "-m", "driftline", "run", str(config)]
            self._process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log)

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return round(int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024, 1)

    def total(self, metric: str) -> float:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self._port}/metrics", timeout=30) as reply:
                text = reply.read().decode()
        except OSError:
            return 0
        return sum(map(float, re.findall(rf"^driftline_{metric}{{.*}} (\S+)$", text, re.MULTILINE)))

    def wait(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"the daemon stopped or hung:\n{self._log.read_text()}")
            time.sleep(0.2)

    def finish(self, records: int) -> float:
        self.wait(lambda: self.total("records_in_total") >= records)
        return self.peak_mib()

    def sit_out_stall(self, figure: str) -> Iterator[tuple[str, float]]:
        """The peak halfway and at the end. Their difference is the growth."""
        for part in (1, 2):
            time.sleep(STALL_SECONDS / 2)
            yield f"{figure}_{part * STALL_SECONDS // 2}s_mib", self.peak_mib()
        if self.total("records_in_total") >= max(BACKLOGS) / 2:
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
            with contextlib.closing(Daemon(folder, topic, kafka + pipeline(topic, topic))) as daemon:
                yield f"kafka_backlog_{count}_mib", daemon.finish(count)
        broker.proxy.stall(b"stalled.estimates")
        with contextlib.closing(Daemon(folder, "stalled", kafka + pipeline("stalled", topic))) as daemon:
            daemon.wait(lambda: broker.proxy.stalled)
            yield from daemon.sit_out_stall("kafka_stalled")


def on_files(folder: Path) -> Iterator[tuple[str, float]]:
    for count in BACKLOGS:
        name, source = f"file-{count}", f"{count}.jsonl"
        with (folder / source).open("w") as file:
            file.writelines(json.dumps({"key": key} | message) + "\n" for key, message in readings(count))
        # With `follow` the process outlives its input, so its peak can still be read.
        with contextlib.closing(Daemon(folder, name, pipeline(name, source) + "follow = true")) as daemon:
            yield f"local_backlog_{count}_mib", daemon.finish(count)
    with contextlib.closing(Daemon(folder, "piped", pipeline("piped", source) + 'estimates = "-"')) as daemon:
        daemon.wait(lambda: daemon.total("keys"))
        yield from daemon.sit_out_stall("local_stalled")


def warm_up(folder: Path) -> None:
    """Compiling takes more memory than running, and would hide any growth."""
    (folder / "few.jsonl").write_text('{"key": "k", "value": 1}\n')
    with contextlib.closing(Daemon(folder, "few", pipeline("few", "few.jsonl") + "follow = true")) as daemon:
        daemon.finish(1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.memory", description=__doc__)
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
