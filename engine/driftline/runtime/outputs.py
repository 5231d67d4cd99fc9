"""What a batch of records came to."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from driftline.formats.decode import Problems
from driftline.formats.encode import ENCODERS
from driftline.formats.records import Problem, Records, WireFormat
from driftline.runtime.alerts import Alert
from driftline.runtime.pipeline import Results


class Messages(NamedTuple):
    keys: list[bytes]
    values: list[bytes]


class DeadLetter(NamedTuple):
    key: bytes | None
    original: bytes | None
    offset: int
    problem: Problem


@dataclass
class Outputs:
    """Connectors publish `estimates`, `alerts` and `dead_letters`. The rest is for metrics."""

    records: int = 0
    timestamps: Sequence[int] = ()
    kernel_seconds: float = 0.0
    expired: int = 0
    results: list[Results] = field(default_factory=list)
    alert_maps: list[Alert] = field(default_factory=list)
    dead_letters: list[DeadLetter] = field(default_factory=list)
    estimates: Messages = field(default_factory=lambda: Messages([], []))
    alerts: Messages = field(default_factory=lambda: Messages([], []))

    def __bool__(self) -> bool:
        return bool(self.records or self.expired or self.results or self.alert_maps)

    def reject(self, records: Records, problems: Problems) -> None:
        for i, problem in problems.items():
            key, original = records.keys[i], (records.originals or records.values)[i]
            raw_key = key if key is None or isinstance(key, bytes) else str(key).encode(errors="replace")
            raw = original if isinstance(original, bytes) else None
            self.dead_letters.append(DeadLetter(raw_key, raw, records.offsets[i], problem))

    def encoded(self, wire: WireFormat) -> Self:
        encode = ENCODERS[wire]
        for results in self.results:
            self.estimates.keys.extend(map(str.encode, results.estimates.keys))
            self.estimates.values.extend(map(encode, results.estimates.messages()))
        self.alerts.keys.extend(alert["key"].encode() for alert in self.alert_maps)
        self.alerts.values.extend(map(encode, self.alert_maps))
        self.dead_letters.sort(key=lambda letter: letter.offset)
        return self
