"""One drill: start everything, inject the faults under a live feed, drain, and verify."""

import contextlib
import random
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from scripts.fault_drill.cluster import ProxiedBroker, create_topics
from scripts.fault_drill.faults import WORKERS, Faults, schedule
from scripts.fault_drill.feed import Feed
from scripts.fault_drill.fleet import DrillError, Fleet
from scripts.fault_drill.pipelines import PARTITIONS, PIPELINES, write_config
from scripts.fault_drill.reader import Progress, read_topic
from scripts.fault_drill.verify import FLAWS, compare

PATIENCE_SECONDS = 180  # for any one recovery; enough to compile the kernels on a busy machine


class Drill:
    def __init__(self, folder: Path, seed: int) -> None:
        self._folder, self._seed, self._started = folder, seed, time.monotonic()
        self._broker = ProxiedBroker(folder / "kafka")
        self._fleet = Fleet(write_config(folder, self._broker.proxy.address))
        self._injected: Counter[str] = Counter()
        self._in_flight, self._longest_wait = 0, 0.0

    def run(self, counts: dict[str, int]) -> dict[str, Any]:
        address, error = self._broker.address, None
        estimates = [f"{pipeline.name}.estimates" for pipeline in PIPELINES]
        with self._broker.proxy, self._broker, contextlib.ExitStack() as cleanup:
            create_topics(address, [pipeline.name for pipeline in PIPELINES] + estimates, PARTITIONS)
            self._progress = cleanup.enter_context(contextlib.closing(Progress(address, estimates)))
            self._feed = Feed(address, self._folder, self._seed)
            self._feed.start()
            cleanup.callback(self._feed.stop)
            cleanup.callback(self._fleet.kill_all)
            try:
                self._inject(counts)
                self._drain()
            except DrillError as failure:
                error = str(failure)
            cleanup.close()
            return self._report() | {"error": error}

    def _inject(self, counts: dict[str, int]) -> None:
        rng = random.Random(self._seed)
        bursts, faults = schedule(counts, rng), Faults(self._broker, self._fleet, rng)
        self._fleet.add()  # alone at first, so that only one compiles the kernels
        self._wait_for_output()
        for _ in range(WORKERS - 1):
            self._fleet.add()
        self._wait("every worker to join", lambda: len(self._fleet.targets) == WORKERS)
        self._longest_wait = 0.0
        for burst in bursts:
            for kind in burst:
                self._idle(rng.uniform(0, 0.6))
                self._strike(kind, getattr(faults, kind))
            self._wait_for_output()
            elapsed = time.monotonic() - self._started
            print(f"{elapsed:4.0f} s {self._injected.total():4} faults: {', '.join(burst)}", file=sys.stderr)
        # A paused worker does its harm on waking, so the feed must outlast that.
        self._wait("paused workers to wake", lambda: not any(w.resume_at for w in self._fleet.workers))
        self._wait_for_output()

    def _strike(self, kind: str, fault: Callable[[], bool]) -> None:
        def landed() -> bool:
            in_flight = self._feed.sent > self._progress.counts.total()
            self._in_flight += (hit := fault()) and in_flight
            return hit

        self._wait(f"a target for {kind}", landed)
        self._injected[kind] += 1

    def _drain(self) -> None:
        self._feed.stop()
        self._feed.flush()
        self._wait("the last estimates", lambda: self._progress.counts.total() >= self._feed.sent)
        for worker in self._fleet.staying:
            worker.terminate()
        workers = self._fleet.workers
        self._wait("the workers to stop", lambda: all(w.process.poll() is not None for w in workers))
        self._fleet.tend()

    def _wait_for_output(self) -> None:
        self._idle(0.3)  # what was committed before the fault is no sign of recovery
        counts, before, began = self._progress.counts, self._progress.counts.copy(), time.monotonic()
        self._wait("output on every partition", lambda: all(counts[each] > before[each] for each in before))
        self._longest_wait = max(self._longest_wait, time.monotonic() - began)

    def _idle(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        self._wait("time to pass", lambda: time.monotonic() >= until)

    def _wait(self, what: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            self._fleet.tend()
            if time.monotonic() > deadline:
                stuck = f"the feed holds {self._feed.undelivered} undelivered records"
                raise DrillError(f"waited {PATIENCE_SECONDS} s for {what}; {stuck}")
            self._progress.poll(0.05)

    def _report(self) -> dict[str, Any]:
        flaws, compared = Counter[str](), {}
        for pipeline in PIPELINES:
            for topic, expected in pipeline.reference(self._folder).items():
                flaws.update(compare(expected, read_topic(self._broker.address, topic)))
                compared[topic] = len(expected)
        return {
            "faults": self._injected.total(),
            **{name: flaws[name] for name in FLAWS},
            "faults_by_kind": dict(sorted(self._injected.items())),
            "faults_with_records_in_flight": self._in_flight,
            "restores": self._fleet.count("partition live"),
            "interruptions_logged": self._fleet.count("partition interrupted"),
            "compared": compared,
            "longest_recovery_seconds": round(self._longest_wait, 1),
            "seconds": round(time.monotonic() - self._started),
            "seed": self._seed,
        }
