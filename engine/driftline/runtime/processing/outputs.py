"""What a batch of records came to."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from driftline.formats.records import Problem, Records, WireFormat
from driftline.formats.wire.decode import Problems
from driftline.formats.wire.encode import ENCODERS, encode_message
from driftline.runtime.alerts.alerter import Alert
from driftline.runtime.processing.pipeline import BatchResult


@dataclass
class Encoded(Sequence[bytes]):
    """Encodes each as it is read, so that a broker can store the first while the rest are still to do."""

    encode: Callable[[Any], bytes]
    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, position: Any) -> Any:
        return self.encode(self.items[position])

    def __iter__(self) -> Iterator[bytes]:
        return map(self.encode, self.items)


class Messages(NamedTuple):
    keys: Sequence[bytes]
    values: Sequence[bytes]


class DeadLetter(NamedTuple):
    key: bytes | None
    original: bytes | None
    offset: int
    problem: Problem


@dataclass
class TaskOutput:
    """Connectors publish `estimates`, `alerts` and `dead_letters`. The rest is for metrics."""

    records: int = 0
    timestamps: Sequence[int] = ()
    kernel_seconds: float = 0.0
    expired: int = 0
    results: list[BatchResult] = field(default_factory=list)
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
        keys, messages = list[str](), list[Any]()
        for results in self.results:
            keys += results.estimates.keys
            messages += results.estimates.messages()
        self.estimates = Messages(Encoded(str.encode, keys), Encoded(ENCODERS[wire], messages))
        alerts = [encode_message(alert, wire) for alert in self.alert_maps]
        self.alerts = Messages([alert["key"].encode() for alert in self.alert_maps], alerts)
        self.dead_letters.sort(key=lambda letter: letter.offset)
        return self
