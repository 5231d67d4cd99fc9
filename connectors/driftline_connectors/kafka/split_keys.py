"""Keys that come from the payload, which Kafka does not keep on one partition."""

import time

from driftline.runtime.connector import Host
from driftline.runtime.processing.outputs import TaskOutput
from driftline.runtime.processing.task import Task

WARN_EVERY_SECONDS = 60


class SplitKeys:
    """Warns when two of this worker's partitions hold one key, each with part of its readings."""

    def __init__(self, host: Host) -> None:
        self._host, self._quiet_until = host, 0.0
        self.tasks = dict[int, Task]()  # the live ones, by partition

    def check(self, partition: int, outputs: TaskOutput) -> None:
        if time.monotonic() < self._quiet_until:
            return
        keys = {key for results in outputs.results for key in results.estimates.keys}
        for other, task in self.tasks.items():
            if other != partition and any(map(task.pipeline.table.rows.__contains__, keys)):
                self._quiet_until = time.monotonic() + WARN_EVERY_SECONDS
                self._host.log.warning(
                    "a key arrives on two partitions, so two filters each see part of it; "
                    "have the producer set the record's key, or use a topic with one partition",
                    partitions=sorted((partition, other)),
                )
                return
