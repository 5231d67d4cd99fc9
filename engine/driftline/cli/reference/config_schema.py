"""The JSON Schema of a config, from the settings of the engine and of each installed model and connector."""

from datetime import timedelta
from importlib.metadata import entry_points
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from driftline.cli.reference import written
from driftline.declare import Rule
from driftline.declare.rule import Wait
from driftline.formats.wire.schemas import DIALECT, Schema
from driftline.models import model_class, model_names
from driftline.runtime.config.plan import CONNECTOR_GROUP, DaemonConfig, HttpConfig, PipelineConfig
from driftline.settings import SECONDS

DURATION = {"type": "string", "pattern": rf"^\s*\d{{1,12}}(\.\d+)? ?({'|'.join(SECONDS)})\s*$"}


class _AsWritten(GenerateJsonSchema):
    """Settings as TOML has them, which is not always as they are kept."""

    def timedelta_schema(self, schema: Any) -> Schema:
        return dict(DURATION)

    def nullable_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])  # TOML has no null

    def default_schema(self, schema: Any) -> Schema:
        found = super().default_schema(schema)
        return {name: value for name, value in found.items() if (name, value) != ("default", None)}

    def encode_default(self, dft: Any) -> Any:
        return written(dft) if isinstance(dft, timedelta) else super().encode_default(dft)

    def function_before_schema(self, schema: Any) -> Schema:
        return _or_one_item(super().function_before_schema(schema))

    def function_plain_schema(self, schema: Any) -> Schema:
        if schema["function"]["function"] is Wait.__metadata__[0].func:  # type: ignore[attr-defined]
            return {"anyOf": [{"type": "integer", "minimum": 0}, dict(DURATION)]}
        return super().function_plain_schema(schema)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _or_one_item(schema: Schema) -> Schema:
    """A vector or a matrix may be written as one number."""
    if schema.get("type") != "array":
        return schema
    item = _or_one_item(schema["items"])
    return {"anyOf": [schema | {"items": item}, item]}


def config_schema() -> Schema:
    models = {name: model_class(name) for name in model_names()}
    connectors = {each.name: each.load().settings_type for each in entry_points(group=CONNECTOR_GROUP)}
    tables = {"daemon": DaemonConfig, "http": HttpConfig} | dict(sorted(connectors.items()))
    kinds: list[Any] = [PipelineConfig, Rule, *tables.values(), *models.values()]
    found, shared = models_json_schema([(kind, "validation") for kind in kinds], schema_generator=_AsWritten)
    link, definitions = {kind: found[kind, "validation"] for kind in kinds}, shared["$defs"]

    def definition(kind: Any) -> Schema:
        return definitions[link[kind]["$ref"].rpartition("/")[2]]

    for each in definitions.values():
        for field in each.get("properties", {}).values():
            if unit := field.pop("unit", ""):
                field["description"] += f" [{unit}]"
    # A rule may only change a model's own, and parameters may come from `params_file`.
    for kind in (Rule, *models.values()):
        definition(kind).pop("required", None)
    definitions["Secret"] |= {"minProperties": 1, "maxProperties": 1}
    pipeline = definition(PipelineConfig)
    pipeline["properties"]["model"]["anyOf"] = [{"enum": list(models)}, {"pattern": r"\.py:\w+$"}]
    pipeline["properties"]["connector"]["enum"] = sorted(connectors)
    pipeline["properties"]["rules"]["additionalProperties"] = link[Rule]
    pipeline["allOf"] = [
        {
            "if": {"properties": {"model": {"const": name}}, "required": ["model"]},
            "then": {"properties": {"params": link[kind]}},
        }
        for name, kind in models.items()
    ]
    pipelines = {"type": "array", "minItems": 1, "items": link[PipelineConfig]}
    return {
        "$schema": DIALECT,
        "title": "Driftline config",
        "type": "object",
        "properties": {"pipeline": pipelines} | {name: link[kind] for name, kind in tables.items()},
        "required": ["pipeline"],
        "additionalProperties": False,
        "$defs": definitions,
    }
