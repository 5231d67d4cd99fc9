"""A backlog through real Kafka: the daemon beside Quix Streams, a bare client and Bytewax."""

import json
import sys
import time

from confluent_kafka import TopicPartition

from scripts.benchmarks.cluster import cluster, readings
from scripts.benchmarks.daemon import Process
from scripts.benchmarks.timing import Figures, require_close

KEYS, COMPARED = 10_000, 30_000
STREAMS = ".venv-streams/bin/python"
PEERS = {"bare_client": (sys.executable, "bare_client"), "quix": (STREAMS, "quix_app")}
PEERS["bytewax"] = (STREAMS, "bytewax_flow")


def started(contender: str, name: str, source: str) -> Process:
    if contender == "daemon":
        return cluster().daemon(name, source)
    python, module = PEERS[contender]
    arguments = (cluster().address, source, name, str(cluster().folder / name))
    return Process(
        [python, "-m", f"scripts.benchmarks.peers.{module}", *arguments], cluster().folder / f"{name}.log"
    )


def rate(process: Process, topic: str, first: int, last: int) -> float:
    """Records a second while the topic grows from `first` to `last`, which leaves out starting up."""
    marks = []
    for goal in (first, last):
        process.wait(lambda goal=goal: cluster().end_of(topic) >= goal, pause=0.02)
        marks.append((cluster().end_of(topic), time.perf_counter()))
    return (marks[1][0] - marks[0][0]) / (marks[1][1] - marks[0][1])


def first_levels(process: Process, topic: str) -> list[float]:
    """From the committed estimates, by key and then in order."""
    consumer, estimates = cluster().consumer(), []
    consumer.assign([TopicPartition(topic, 0, 0)])

    def enough() -> bool:
        estimates.extend(json.loads(record.value()) for record in consumer.consume(COMPARED, 0.5))
        return len(estimates) >= 2 * COMPARED

    process.wait(enough, pause=0)
    consumer.close()
    by_key: dict[str, list[float]] = {}
    for estimate in estimates[: 2 * COMPARED]:
        by_key.setdefault(estimate["key"], []).append(estimate["state_1"])
    return [level for key in sorted(by_key) for level in by_key[key][: COMPARED // KEYS]]


def against_stream_peers(quick: bool) -> Figures:
    count, source = 600_000 if quick else 1_000_000, cluster().new_topic()
    cluster().fill(source, readings(count, KEYS))
    rates: dict[str, float] = {}
    levels: dict[str, list[float]] = {}
    # The first runs also warm the broker's JVM. The slow peers get a share of the backlog.
    fast = ("daemon", "bare_client")
    for contender in (*fast, "bytewax", *(*fast, "quix") * (2 if quick else 3), *fast):
        name = cluster().new_topic(".estimates")
        with started(contender, name, source) as process:
            last = count if contender in fast else count // 4
            measured = rate(process, f"{name}.estimates", KEYS, last)
            rates[contender] = max(measured, rates.get(contender, 0))
            if contender != "bare_client" and contender not in levels:
                levels[contender] = first_levels(process, f"{name}.estimates")
                require_close(
                    f"the levels of the daemon and {contender}", levels["daemon"], levels[contender], 1e-8
                )
    yield "daemon_vs_quix", rates["daemon"] / rates["quix"]
    yield "daemon_vs_bare_client", rates["daemon"] / rates["bare_client"]
    for contender, measured in rates.items():
        yield f"{contender}_records_per_second", measured
