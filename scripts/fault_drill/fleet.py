"""The `driftline run` processes, and what their logs say."""

import json
import signal
import subprocess
import time
from pathlib import Path
from typing import Any

from scripts.fault_drill.pipelines import DRIFTLINE


class DrillError(Exception):
    """The daemon misbehaved in a way that ends the drill."""


class Worker:
    def __init__(self, config: Path, log: Path) -> None:
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen([*DRIFTLINE, "run", str(config)], stdout=file, stderr=file)
        self.may_exit_with: set[int] = set()
        self.resume_at: float | None = None

    def events(self) -> list[dict[str, Any]]:
        lines = self.log.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{")]

    @property
    def owns_partitions(self) -> bool:
        assigned = {e["pipeline"]: e["partitions"] for e in self.events() if "partitions" in e}
        return any(assigned.values())

    def kill(self) -> None:
        self.may_exit_with.add(-signal.SIGKILL)
        self.process.kill()
        self.process.wait()

    def terminate(self) -> None:
        # One that is still importing has no handler yet, and nothing to save.
        self.may_exit_with |= {0} if self.events()[1:] else {0, -signal.SIGTERM}
        self.process.terminate()

    def pause(self, seconds: float) -> None:
        self.process.send_signal(signal.SIGSTOP)
        self.resume_at = time.monotonic() + seconds


class Fleet:
    def __init__(self, config: Path) -> None:
        self._config = config
        self.workers: list[Worker] = []  # all that ever ran

    def add(self) -> None:
        self.workers.append(Worker(self._config, self._config.with_name(f"worker-{len(self.workers)}.log")))

    @property
    def staying(self) -> list[Worker]:
        return [worker for worker in self.workers if not worker.may_exit_with]

    @property
    def targets(self) -> list[Worker]:
        """Those that a fault would catch at work."""
        return [worker for worker in self.staying if worker.resume_at is None and worker.owns_partitions]

    def tend(self) -> None:
        """Resume those whose pause is over, and raise if any has died by itself."""
        for worker in self.workers:
            if worker.resume_at is not None and time.monotonic() > worker.resume_at:
                worker.process.send_signal(signal.SIGCONT)
                worker.resume_at = None
            if (status := worker.process.poll()) is not None and status not in worker.may_exit_with:
                last = "".join(worker.log.read_text().splitlines()[-3:])
                raise DrillError(f"the worker of {worker.log.name} exited with {status}: {last}")

    def count(self, event: str) -> int:
        return sum(each["event"].startswith(event) for worker in self.workers for each in worker.events())

    def kill_all(self) -> None:
        for worker in self.workers:
            worker.kill()
