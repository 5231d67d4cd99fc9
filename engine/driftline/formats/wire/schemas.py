"""JSON Schemas of estimates and alerts, from a model's declaration."""

from collections.abc import Mapping
from typing import Any, get_args

from driftline.declare import Model, Rule
from driftline.declare.model import LOGLIK

Schema = dict[str, Any]

DIALECT = "https://json-schema.org/draft/2020-12/schema"


def _field(description: str, *types: str, **more: Any) -> Schema:
    return {"description": description, "type": list(types), **more}


def _time(description: str, *types: str) -> Schema:
    return _field(description, "string", "integer", *types, format="date-time")


KEY_AND_TIME = {
    "key": _field("The stream's key.", "string", minLength=1),
    "time": _time("RFC 3339 in UTC, or the key's step number if the observation had no time."),
}
EVERY_ALERT = {
    "id": _field("Unique to this message, and the same in any replay.", "string"),
    "episode": _field("Shared by a `raised` message and its `cleared`.", "string"),
    **KEY_AND_TIME,
    "type": _field("The rule's name, or `silent`.", "string"),
    "state": _field("Whether the episode begins or ends.", "string", enum=["raised", "cleared"]),
    "severity": _field(
        "From the rule.", "string", enum=list(get_args(Rule.model_fields["severity"].annotation))
    ),
    "message": _field("A sentence for people; its wording may change.", "string"),
}
SOME_ALERTS = {
    "threshold": _field("The level that was crossed. Not on `silent`.", "number", "null"),
    "last_time": _field("On `silent`: the key's last observation.", "string", "null", format="date-time"),
}
CROSSING = {"crossing_time": _time("From a rule with `within`: when the crossing is expected.", "null")}
# Later releases, and other parameters, may add outputs.
ANY_OUTPUT = {"type": ["number", "string", "null"]}


def _outputs(model: Model | None) -> dict[str, Schema]:
    fields: dict[str, Schema] = {}
    for output in (LOGLIK, *(model.outputs() if model else ())):
        about = f"{output.description} [{output.unit}]" if output.unit else output.description
        field = _time(about, "null") if output.is_time else _field(about, "number", "null")
        fields |= dict.fromkeys(output.columns, field)
    return fields


def estimate_fields(model: Model | None) -> dict[str, Schema]:
    return KEY_AND_TIME | _outputs(model)


def alert_fields(model: Model | None, rules: Mapping[str, Rule]) -> dict[str, Schema]:
    shown = {name for rule in rules.values() for name in (rule.output, *rule.include)}
    outputs = {name: each for name, each in _outputs(model).items() if name in shown}
    crossing = CROSSING if any(rule.within for rule in rules.values()) else {}
    return EVERY_ALERT | SOME_ALERTS | outputs | crossing


def message_schema(kind: str, model: Model | None) -> Schema:
    """Of an `estimate` or an `alert`. Without a model, what those of every model have in common."""
    fields = (
        alert_fields(model, model.alerts() if model else {}) if kind == "alert" else estimate_fields(model)
    )
    return {
        "$schema": DIALECT,
        "title": f"Driftline {model.name} {kind}" if model else f"Driftline {kind}",
        "type": "object",
        "properties": fields,
        "required": list(EVERY_ALERT if kind == "alert" else fields),
        "additionalProperties": ANY_OUTPUT,
    }
