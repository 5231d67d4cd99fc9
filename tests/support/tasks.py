"""A partition without a broker: its input is a list and its store a dict."""

from pathlib import Path

import msgpack

from driftline.formats.records import Records
from driftline.models import model_class
from driftline.runtime.alerts.alerter import resolve_rules
from driftline.runtime.config.parameter_file import load_model
from driftline.runtime.config.plan import PipelineConfig, Plan
from driftline.runtime.processing.task import Task


class Partition:
    def __init__(self, params=None, rules=None, **settings):
        self.log, self.store = [], {}
        self.estimates, self.alerts, self.dead_letters = [], [], []
        self._chosen = {"params": params or {}, "rules": rules or {}, "settings": settings}
        self.crash()

    def crash(self, **changes):
        """Forget all that was not committed, and restore, perhaps with other params, rules or settings."""
        self._chosen |= changes
        stored = self._chosen["settings"].get("params_file")
        model, by_key = load_model(model_class("level"), self._chosen["params"], stored and Path(stored))
        config = PipelineConfig.parse(
            {"name": "p", "model": "level", "input": "t"} | self._chosen["settings"]
        )
        plan = Plan(config, model, resolve_rules(model, self._chosen["rules"]), by_key=by_key)
        self.task = Task(plan, config.fields, "msgpack", "msgpack")
        journal = self.task.journal
        journal.load(self.store.items())
        journal.loaded()
        if self.store and journal.replay_from < journal.next_offset:
            self.task.replay(self._records(journal.replay_from))
        return self

    def send(self, *records):
        """Process and commit (key, message) pairs."""
        start = len(self.log)
        self.log += [(key.encode(), msgpack.packb(message)) for key, message in records]
        return self.commit(self.task.process(self._records(start))) if records else self

    def tick(self, horizon):
        return self.commit(self.task.tick(horizon))

    def commit(self, outputs=None, flush=0):
        self.store |= dict(self.task.journal.changes(flush))
        self.task.gate.open()
        if outputs is not None:
            self.estimates += map(msgpack.unpackb, outputs.estimates.values)
            self.alerts += map(msgpack.unpackb, outputs.alerts.values)
            self.dead_letters += outputs.dead_letters
        return self

    def reasons(self):
        return [(letter.offset, letter.problem.reason) for letter in self.dead_letters]

    def _records(self, start):
        offsets = range(start, len(self.log))
        return Records(
            *zip(*self.log[start:], strict=True), offsets, timestamps=[1000 * at for at in offsets]
        )
