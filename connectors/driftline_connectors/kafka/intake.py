"""Kafka's records on their way to a task."""

from typing import Any

from driftline.formats.records import Records
from driftline.runtime.config.plan import Plan
from driftline.runtime.processing.outputs import TaskOutput
from driftline.runtime.processing.task import Task

BATCH_STATE_BYTES = 2**27  # bounds a batch's kernel time, and the snapshots that it can force
LARGEST_BATCH = 20_000


def batch_limit(task: Task) -> int:
    return min(max(BATCH_STATE_BYTES // task.pipeline.table.row_bytes, 16), LARGEST_BATCH)


def as_records(batch: list[Any]) -> Records:
    keys, values, offsets = [r.key for r in batch], [r.value for r in batch], [r.offset for r in batch]
    return Records(keys, values, offsets, timestamps=[r.timestamp for r in batch])


class Intake:
    """A record may hold thousands of observations, so one fetch may take several commits.

    Its methods block.
    """

    def __init__(self, plan: Plan, task: Task) -> None:
        self._task, self._limit, self._avro = task, batch_limit(task), None
        self._parsed = as_records([])
        self.waiting: list[Any] = []  # fetched, and not yet processed
        if plan.config.format == "avro":
            from driftline_connectors.kafka.avro import AvroReader

            self._avro = AvroReader(plan, task.journal)

    def process(self, fetched: list[Any]) -> tuple[TaskOutput, Any]:
        """Outputs, and the last record that they cover. Fetch more only when none are `waiting`."""
        if fetched:
            records = as_records(fetched)
            self.waiting, self._parsed = fetched, self._avro.live(records) if self._avro else records
        outputs = self._task.process(self._parsed, self._limit)
        last, self.waiting = self.waiting[outputs.records - 1], self.waiting[outputs.records :]
        self._parsed = self._parsed.after(outputs.records)
        return outputs, last

    def replay(self, fetched: list[Any]) -> None:
        records = as_records(fetched)
        self._task.replay(self._avro.replayed(records) if self._avro else records, self._limit)

    def keys_in(self, fetched: list[Any]) -> set[str]:
        records = as_records(fetched)
        batches = self._task.decoded(self._avro.live(records) if self._avro else records, self._limit)
        return {key for _, observations in batches for key in observations.keys}
