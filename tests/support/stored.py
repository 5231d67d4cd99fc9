"""A task of any model, restored from a list of entries such as a state topic holds."""

from driftline.formats.records import Records
from driftline.runtime.alerts.alerter import resolve_rules
from driftline.runtime.config.plan import PipelineConfig, Plan
from driftline.runtime.processing.task import Task


def restored(model, entries=(), by_key=None):
    """It writes a snapshot only when it must, or is asked to flush. Any replay is left to the caller."""
    config = PipelineConfig.parse({"name": "p", "model": "m", "input": "t", "snapshot_interval": "1000d"})
    plan = Plan(config, model, resolve_rules(model, {}), by_key=by_key or {})
    task = Task(plan, config.fields, "msgpack", "msgpack")
    for entry in entries:
        task.journal.load([entry])
    task.journal.loaded()
    return task


def records_of(packed, offset, key=b"k"):
    return Records([key] * len(packed), packed, range(offset, offset + len(packed)))
