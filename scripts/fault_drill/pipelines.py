"""The pipelines under test, as a daemon's config and as the `driftline filter` run that they must equal."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

DRIFTLINE = [sys.executable, "-m", "driftline"]
PARTITIONS = 3
SESSION_SECONDS = 2

# A latch that flips often, and one whose counters must survive a restore as well.
RULES: dict[str, dict[str, object]] = {
    "jumpy": {"output": "surprise", "above": 2.0, "clear": 1.0, "warmup": 5},
    "restless": {"output": "surprise", "above": 0.9, "min_duration": 3, "cooldown": 7, "warmup": 5},
}

Message = dict[str, Any]


@dataclass(frozen=True)
class Pipeline:
    name: str  # of its input topic too
    model: str
    input: str
    params: dict[str, object]

    def readings(self, folder: Path) -> Path:
        return folder / f"{self.name}.jsonl"

    def settings(self) -> str:
        table: dict[str, object] = {"name": self.name, "model": self.model, "input": self.name}
        table |= {"snapshot_interval": "10s"} | {f"params.{name}": x for name, x in self.params.items()}
        table |= {f"rules.{name}": x for name, x in _rule_settings().items()}
        return "[[pipeline]]\n" + "".join(f"{name} = {json.dumps(x)}\n" for name, x in table.items())

    def reference(self, folder: Path) -> dict[str, list[Message]]:
        """What each output topic should hold, from one uninterrupted run over all that was fed."""
        estimates, alerts = (folder / f"{self.name}.{kind}.jsonl" for kind in ("estimates", "alerts"))
        command = [*DRIFTLINE, "filter", self.model, str(self.readings(folder))]
        command += [f"--set={name}={x}" for name, x in self.params.items()]
        command += [f"--rule={name}={x}" for name, x in _rule_settings().items()]
        subprocess.run([*command, "-o", estimates, "--alerts", alerts], check=True, stdout=subprocess.DEVNULL)
        found = {
            path.stem: list(map(json.loads, path.read_text().splitlines())) for path in (estimates, alerts)
        }
        return found | {f"{self.name}.dead-letters": []}


PIPELINES = [
    Pipeline("kalman", "level", "value", {}),
    Pipeline("particle", "volatility", "log_return", {"particles": 256}),
]


def _rule_settings() -> dict[str, object]:
    return {f"{kind}.{name}": x for kind, rule in RULES.items() for name, x in rule.items()}


def write_config(folder: Path, address: str) -> Path:
    path = folder / "driftline.toml"
    path.write_text(
        f'[http]\nenabled = false\n[daemon]\nthreads = 1\n[kafka]\nbrokers = "{address}"\n'
        f'session_timeout = "{SESSION_SECONDS}s"\ncommit_interval = "60ms"\n'
        + "".join(pipeline.settings() for pipeline in PIPELINES)
    )
    return path
