"""A single-node Apache Kafka on loopback, for trials and tests.

Maven fetches the broker's jars once into the user's cache; Java then runs them in KRaft mode.
"""

import base64
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import platformdirs

from driftline.errors import DriftlineError

KAFKA_VERSION = "4.1.2"
STARTUP_SECONDS = 120

POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>driftline</groupId><artifactId>broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"


def jar_folder() -> Path:
    return platformdirs.user_cache_path("driftline") / f"kafka-{KAFKA_VERSION}"


def missing_tools() -> str | None:
    """Say what must be installed before a broker can start, if anything."""
    if not shutil.which("java"):
        return "a local Kafka needs Java 17 or later, and `java` is not on the PATH"
    if not jar_folder().exists() and not shutil.which("mvn"):
        return "fetching Kafka needs Maven, and `mvn` is not on the PATH"
    return None


def fetch_jars() -> Path:
    jars = jar_folder()
    if jars.exists():
        return jars
    jars.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=jars.parent) as staging:
        Path(staging, "pom.xml").write_text(POM)
        _run(["mvn", "-B", "-q", COPY_JARS, "-DoutputDirectory=jars"], "Maven could not fetch Kafka", staging)
        # Renaming last means that an interrupted download never looks complete.
        try:
            Path(staging, "jars").rename(jars)
        except OSError:
            if not jars.exists():
                raise
    return jars


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Broker:
    """A broker process that keeps its topics in `folder`, so it can be stopped and started again."""

    def __init__(
        self, folder: Path, port: int = 0, *, properties: Mapping[str, object] | None = None
    ) -> None:
        """`properties` add to the broker's own, or replace them."""
        self._overrides = dict(properties or {})
        self.folder = folder.resolve()
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.log = self.folder / "broker.log"
        self._controller = f"127.0.0.1:{free_port()}"
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        if problem := missing_tools():
            raise DriftlineError(problem)
        if self._listening():
            raise DriftlineError(f"{self.address} is already in use; choose another port with --port")
        self.folder.mkdir(parents=True, exist_ok=True)
        properties = self.folder / "server.properties"
        chosen = self._properties() | self._overrides
        properties.write_text("".join(f"{name}={value}\n" for name, value in chosen.items()))
        java = ["java", "-Xmx1g", "-cp", f"{fetch_jars()}{os.sep}*"]
        if not (self.folder / "data" / "meta.properties").exists():
            cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
            storage_tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}"]
            _run([*java, *storage_tool, "-c", str(properties)], "Kafka could not format its storage")
        with self.log.open("wb") as log:
            # In its own process group, Ctrl-C reaches our clients first and they can still commit.
            self._process = subprocess.Popen(
                [*java, "kafka.Kafka", str(properties)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            self._wait_until_started()
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        if self._process is None:
            return
        self._process.terminate()
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _properties(self) -> dict[str, object]:
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{self._controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{self._controller}",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "log.dirs": (self.folder / "data").as_posix(),
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 2,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 2,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
        }

    def _listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def _wait_until_started(self) -> None:
        deadline = time.monotonic() + STARTUP_SECONDS
        while b"Kafka Server started" not in self.log.read_bytes():
            if not self.running or time.monotonic() > deadline:
                raise DriftlineError(f"Kafka did not start:\n{_last_lines(self.log.read_text())}")
            time.sleep(0.1)


def _run(command: list[str], failure: str, folder: str | None = None) -> None:
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise DriftlineError(f"{failure}:\n{_last_lines(done.stdout + done.stderr)}")


def _last_lines(text: str) -> str:
    return "\n".join(text.splitlines()[-12:])
