"""The daemon, or a peer, as a process to watch."""

import re
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Self

from driftline_connectors.kafka.broker import free_port

PATIENCE_SECONDS = 600


class Process:
    def __init__(self, command: list[str], log: Path) -> None:
        self.log = log
        with log.open("w") as file:
            self._process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait(PATIENCE_SECONDS)

    def mib(self, measure: str = "VmRSS") -> float:
        """Resident memory; VmHWM is its peak."""
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return int(re.findall(rf"{measure}:\s*(\d+)", status)[0]) / 1024

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / 100

    def wait(self, condition: Callable[[], object], pause: float = 0.2) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"the process stopped or hung:\n{self.log.read_text()}")
            time.sleep(pause)


class Daemon(Process):
    def __init__(self, folder: Path, name: str, tables: str) -> None:
        self._port, config = free_port(), folder / f"{name}.toml"
        config.write_text(f"[http]\nport = {self._port}\n{tables}\n")
        super().__init__([sys.executable, "-m", "driftline", "run", str(config)], config.with_suffix(".log"))

    def total(self, metric: str) -> float:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self._port}/metrics", timeout=30) as reply:
                text = reply.read().decode()
        except OSError:
            return 0
        return sum(map(float, re.findall(rf"^driftline_{metric}{{.*}} (\S+)$", text, re.MULTILINE)))

    def finish(self, records: int) -> None:
        self.wait(lambda: self.total("records_in_total") >= records)
