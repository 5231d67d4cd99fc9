"""Tables that describe models and settings, made from their declarations."""

import json
import shlex
from datetime import timedelta
from typing import Any, Literal, get_args, get_origin

from driftline.declare import Model, Rule
from driftline.declare.model import LOGLIK, Column
from driftline.settings import SECONDS, Settings

Section = tuple[tuple[str, ...], list[tuple[str, ...]]]  # headings and rows

BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤", "multiple_of": "multiple of"}


def written(value: Any) -> str:
    """A value as it is written in a config."""
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
        unit = next(
            (unit for unit in ("y", "q", "mo", "d", "h", "m", "s") if seconds % SECONDS[unit] == 0), "ms"
        )
        return f"{seconds / SECONDS[unit]:.12g}{unit}" if seconds else "0s"
    return value if isinstance(value, str) else json.dumps(value)


def describe_settings(kind: type[Settings], heading: str) -> Section:
    rows: list[tuple[str, ...]] = []
    own_first = sorted(kind.model_fields.items(), key=lambda item: item[0] not in kind.__annotations__)
    for name, field in own_first:
        limits = [
            f"{sign} {_exact(getattr(limit, bound))}"
            for limit in field.metadata
            for bound, sign in BOUNDS.items()
            if hasattr(limit, bound)
        ]
        for each in (field.annotation, *get_args(field.annotation)):  # an optional choice is in a union
            if get_origin(each) is Literal:
                limits = list(map(str, get_args(each)))
        unit = field.json_schema_extra.get("unit") if isinstance(field.json_schema_extra, dict) else ""
        unset = field.default is None or field.default in ({}, (), "")
        default = "required" if field.is_required() else "" if unset else written(field.default)
        rows.append((name, default, ", ".join(limits), _about(field.description or "", str(unit or ""))))
    return (heading, "Default", "Range", "Meaning"), rows


def describe(kind: type[Model]) -> list[Section]:
    model = kind.parse(kind.examples[0])
    return [
        (("Input", "Meaning"), [_column(each) for each in model.inputs()]),
        describe_settings(kind, "Parameter"),
        (("Output", "Meaning"), [_column(each) for each in (LOGLIK, *model.outputs())]),
        (("Alert", "Severity", "Default rule"), [_rule(*each, model) for each in model.alerts().items()]),
    ]


def example_command(kind: type[Model], typed: str = "") -> str:
    """`typed` is how the user named the model, which for one in a file is not its `name`."""
    pairs = (f"{name}={written(value)}" for name, value in kind.examples[0].items())
    chosen = " ".join([shlex.quote(typed or kind.name), *(f"--set {shlex.quote(pair)}" for pair in pairs)])
    return f"driftline simulate {chosen} | driftline filter {chosen} -"


def _exact(number: float) -> str:
    return f"{number:g}" if float(f"{number:g}") == number else str(number)


def _about(description: str, unit: str) -> str:
    return f"{description} [{unit}]" if unit else description


def _column(column: Column) -> tuple[str, ...]:
    return ", ".join(column.columns), _about(column.description, column.unit)


def _rule(name: str, rule: Rule, model: Model) -> tuple[str, ...]:
    parts = [f"{rule.output} {'above' if rule.direction > 0 else 'below'} {rule.threshold:g}"]
    for setting in ("clear", "min_duration", "cooldown"):
        if value := getattr(rule, setting):
            parts.append(f"{setting} {written(value)}")
    parts.append(f"warmup {model.warmup() if rule.warmup is None else rule.warmup}")
    return name, rule.severity, ", ".join(parts)
