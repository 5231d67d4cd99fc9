"""One HTTP post through a task."""

from typing import Any

import numpy as np

from driftline.declare.stepping import NO_TIME
from driftline.formats.files.read_ahead import BATCH_SIZE
from driftline.formats.records import Records
from driftline.formats.wire.decode import parse_value
from driftline.runtime.inbox import Post, Refusals
from driftline.runtime.processing.outputs import TaskOutput
from driftline.runtime.processing.task import Task


def process_post(task: Task, post: Post, limit: int) -> tuple[TaskOutput, Refusals]:
    if not post.messages:
        return TaskOutput(), []
    # Messages stay whole. They are parsed here because posts differ in their wire format.
    values: list[Any] = [parse_value(message, post.wire, limit) for message in post.messages]
    keys = [post.key or (each.get("key") if isinstance(each, dict) else None) for each in values]
    stamps = [round(post.arrived_at * 1000)] * len(values)
    order = list(range(len(values)))
    if post.is_list:
        order = _time_order(task, Records(keys, values, order, post.messages, stamps))
    first = task.journal.next_offset or 1
    keys, values, originals = ([column[i] for i in order] for column in (keys, values, post.messages))
    outputs = task.process(Records(keys, values, range(first, first + len(order)), originals, stamps))
    return outputs, sorted((order[letter.offset - first], letter.problem) for letter in outputs.dead_letters)


def _time_order(task: Task, records: Records) -> list[int]:
    """As for a list in a Kafka record: uploaders often send the newest first. A command fixes the order."""
    times = np.full(len(records), NO_TIME)
    for unpacked, observations in task.decoded(records, BATCH_SIZE):
        if observations.controls:
            return list(range(len(records)))
        np.maximum.at(times, np.array(unpacked.offsets, np.int64)[observations.index], observations.times)
    return list(np.argsort(times, kind="stable").tolist())
