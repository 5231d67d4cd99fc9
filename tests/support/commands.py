"""Running `driftline` as a user does."""

import json
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

COMMAND = [sys.executable, "-m", "driftline"]


def driftline(*arguments, status=0, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def by_key(messages):
    grouped = {}
    for message in messages:
        grouped.setdefault(message["key"], []).append(message)
    return grouped


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return outcome


class Daemon:
    """`driftline run` in a child process. Its config must have `[http] port = 0`."""

    def __init__(self, config, *arguments, **options):
        self._log = config.with_name(f"daemon-{time.monotonic_ns()}.log")
        with self._log.open("w") as log:
            self.process = subprocess.Popen([*COMMAND, "run", str(config), *arguments], stderr=log, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        print(self._log.read_text())

    def logs(self):
        return json_lines(self._log.read_text().rpartition("\n")[0])

    def logged(self, words):
        return [line for line in self.logs() if words in line["event"]]

    def wait(self, condition):
        def alive_and_true():
            running = self.process.poll() is None
            outcome = condition()
            assert outcome or running, self._log.read_text()
            return outcome

        return wait_for(alive_and_true)

    def get(self, path, headers=None):
        port = self.wait(lambda: self.logged("serving HTTP"))[0]["port"]
        request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", headers=headers or {})
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                request, timeout=30
            ) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as refusal:
            return refusal.code, refusal.read().decode()

    def metric(self, name, **labels):
        samples = (
            s for family in text_string_to_metric_families(self.get("/metrics")[1]) for s in family.samples
        )
        return sum(
            s.value for s in samples if s.name == f"driftline_{name}" and labels.items() <= s.labels.items()
        )

    def wait_ready(self):
        self.wait(lambda: self.get("/readyz")[0] == 200)

    def wait_records(self, count):
        self.wait(lambda: self.metric("records_in_total") >= count)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(40)

    def kill(self):
        self.process.kill()
        self.process.wait()
