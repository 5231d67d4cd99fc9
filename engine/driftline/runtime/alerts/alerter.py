"""From a model's default rules and a user's changes to the alerts that are published."""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np

from driftline.declare import Model, Rule
from driftline.declare.stepping import NO_TIME
from driftline.errors import ConfigError
from driftline.formats.times import format_time
from driftline.formats.wire.encode import published_time
from driftline.numerics.fingerprint import digest
from driftline.numerics.jit import Array
from driftline.runtime.alerts import crossings
from driftline.runtime.alerts.latches import EVENT, RULE, latch_kernel
from driftline.runtime.forecasting.paths import LONGEST_HORIZON
from driftline.runtime.state.table import StateTable
from driftline.settings import microseconds, suggest

Alert = dict[str, Any]

SILENT = "silent"


def resolve_rules(
    model: Model, changes: Mapping[str, Mapping[str, Any]], where: str = "alerts"
) -> dict[str, Rule]:
    """The model's rules, changed or added to by alert type, without those turned off."""
    rules = model.alerts()
    for name, change in changes.items():
        place = f"{where}.{name}"
        if name == SILENT:
            raise ConfigError(
                f"{place}: this alert watches the clock, not an output; set the pipeline's silent_after"
            )
        if name in rules:
            rules[name] = rules[name].overridden(change, place)
        elif "within" in change:
            rules[name] = Rule.parse({**change, "output": _forecast_output(model, change, place)}, place)
        elif "output" in change:
            rules[name] = Rule.parse(change, place)
        else:
            hint = suggest(name, model.alerts())
            raise ConfigError(
                f"{place}: a new alert type needs an 'output'; to change one of {model.name}'s, {hint}"
            )
        if rules[name].within is not None:
            _forecast_output(model, {"output": rules[name].output}, place)
            if (model.step or isinstance(rules[name].within, int)) and (
                crossings.span_in_steps(model, rules[name]) > LONGEST_HORIZON
            ):
                raise ConfigError(f"{place}.within: should be at most {LONGEST_HORIZON:,} steps")
        for output in (rules[name].output, *rules[name].include):
            if output not in model.output_columns:
                hint = suggest(output, model.output_columns)
                raise ConfigError(f"{place}: {model.name} has no output {output!r}; {hint}")
    return {name: rule for name, rule in rules.items() if rule.enabled}


def _forecast_output(model: Model, rule: Mapping[str, Any], place: str) -> str:
    """A rule may name what is forecast or the output that does it; or neither, if there is no choice."""
    if not (targets := model.targets()):
        raise ConfigError(f"{place}.within: {model.name} has no forecast paths")
    given = rule.get("output", targets[0].output if len(targets) == 1 else "")
    for target in targets:
        if given in (target.name, target.output):
            return target.output
    hint = suggest(str(given), [target.output for target in targets])
    raise ConfigError(f"{place}.output: with `within`, it should be one that has a path; {hint}")


class Alerter:
    """Runs a pipeline's rules over its estimates, and words each alert that is raised or cleared."""

    def __init__(self, model: Model, rules: Mapping[str, Rule]) -> None:
        self._model, self._rules = model, list(rules.items())
        self._looking = [name for name, rule in rules.items() if rule.within is not None]
        self._packed = np.array([self._pack(*each) for each in rules.items()], RULE)
        self._untimed_step = microseconds(model.step or timedelta(seconds=1))

    def _pack(self, name: str, rule: Rule) -> tuple[float, ...]:
        columns = self._model.output_columns
        return (
            len(columns) + self._looking.index(name) if rule.within else columns.index(rule.output),
            rule.direction,
            rule.threshold,
            rule.clear_threshold,
            *_steps_and_clock(rule.min_duration),
            *_steps_and_clock(rule.cooldown),
            self._model.warmup() if rule.warmup is None else rule.warmup,
        )

    def check(
        self,
        table: StateTable,
        rows: Array,
        times: Array,
        outputs: Array,
        reports: Array,
        muted: bool,
        looks: crossings.Looks,
    ) -> list[Alert]:
        """`rows` and `times` are writable, contiguous int64."""
        events = np.empty(len(rows) * len(self._rules), EVENT)
        watched = outputs
        if self._looking:
            watched = np.hstack([outputs, crossings.watched_columns(self._looking, looks, len(rows))])
        count = latch_kernel()(
            self._packed, table.latches, rows, watched, reports, times, self._untimed_step, muted, events
        )
        return [
            self._describe(
                table.keys[rows[i]], int(times[i]), int(reports["step"][i]), outputs[i], rule, *event
            )
            | self._describe_look(looks, i, rule, bool(event[0]))
            for i, rule, *event in sorted(events[:count].tolist())
        ]

    def close_episodes(self, key: str, latches: Array, time: str | int, why: str) -> list[Alert]:
        """`cleared` for each open episode of a key that is about to be forgotten."""
        return [
            self.envelope(key, name, (int(latch["changed_step"]), int(latch["changed_clock"])), False, time)
            | {"severity": rule.severity, "message": f"{_title(name, rule)} (cleared): {why}"}
            | {"threshold": rule.clear_threshold}
            | dict.fromkeys((rule.output, *rule.include, *["crossing_time"] * bool(rule.within)))
            for (name, rule), latch in zip(self._rules, latches, strict=True)
            if latch["raised"]
        ]

    def envelope(
        self, key: str, alert_type: str, began: tuple[int, int], raised: bool, time: str | int
    ) -> Alert:
        """The fields that every alert starts with. `began` is the step and clock at which it was raised."""
        episode, state = digest(self._model.name, key, alert_type, *began), "raised" if raised else "cleared"
        return {
            "id": f"{episode}-{state}",
            "episode": episode,
            "key": key,
            "time": time,
            "type": alert_type,
            "state": state,
        }

    def _describe(
        self, key: str, time: int, step: int, values: Array, rule_index: int, raised: int, *began: int
    ) -> Alert:
        name, rule = self._rules[rule_index]
        row = dict(zip(self._model.output_columns, values.tolist(), strict=True))
        shown: Alert = {output: None if math.isnan(value) else value for output, value in row.items()}
        shown |= {output: published_time(row[output], time) for output in self._model.time_columns}
        title, reading = rule.message or name, f"{rule.output} is {row[rule.output]:.4g}"
        side = "above" if rule.direction > 0 else "below"
        detail = f": {reading}, {side} {rule.threshold:g}" if raised else f" (cleared): {reading}"
        message = title + detail
        if (filled := _filled_in(title, {output: row[output] for output in rule.include})) != title:
            message = filled if raised else f"{_title(name, rule)} (cleared)"
        when = step if time == NO_TIME else format_time(time)
        return (
            self.envelope(key, name, (began[0], began[1]), bool(raised), when)
            | {"severity": rule.severity, "message": message}
            | {"threshold": rule.threshold if raised else rule.clear_threshold}
            | {output: shown[output] for output in (rule.output, *rule.include)}
        )

    def _describe_look(self, looks: crossings.Looks, i: int, rule_index: int, raised: bool) -> Alert:
        """What a rule with `within` says otherwise."""
        name, rule = self._rules[rule_index]
        if (look := looks.get((i, name))) is None:
            return {}
        crossing = look.likely_at if look.expected_at is None else look.expected_at
        return {
            "message": (rule.message or name) + crossings.worded(self._model, rule, look, raised),
            "crossing_time": crossing if raised else None,
        }


def _filled_in(message: str, values: Mapping[str, float]) -> str:
    for output, value in values.items():
        message = message.replace(
            f"{{{output}}}", "unknown" if math.isnan(value) else _rounded(value, values)
        )
    return message


def _rounded(value: float, values: Mapping[str, float]) -> str:
    """With enough digits to tell it from the others, as a counter's readings need."""
    gap = min((abs(value - other) for other in values.values() if abs(value - other) > 0), default=abs(value))
    digits = math.ceil(math.log10(abs(value) / gap)) + 1 if value else 0
    return f"{value:.{min(max(digits, 4, len(f'{abs(value):.0f}')), 12)}g}"


def _title(name: str, rule: Rule) -> str:
    """Of a message that quotes outputs, the words before its colon."""
    quotes = any(f"{{{output}}}" in rule.message for output in rule.include)
    opening = rule.message.partition(":")[0] if quotes else rule.message
    return name if not opening or (quotes and "{" in opening) else opening


def _steps_and_clock(wait: int | timedelta) -> tuple[int, int]:
    return (0, microseconds(wait)) if isinstance(wait, timedelta) else (wait, 0)
