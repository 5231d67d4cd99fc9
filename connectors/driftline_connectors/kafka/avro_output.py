"""Writing estimates and alerts as Avro, under schemas registered as TOPIC-value."""

import io
from typing import Any

import fastavro
import msgspec

from driftline.formats.wire.schemas import alert_fields, estimate_fields
from driftline.runtime.config.plan import Plan
from driftline.runtime.processing.outputs import Messages, TaskOutput
from driftline_connectors.kafka.registry import Registry

TYPES = {"null": "null", "string": "string", "integer": "long", "number": "double"}


def avro_schema(name: str, fields: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """From JSON Schema properties. Null is the default wherever it is allowed, so fields can come and go."""
    written = []
    for field, about in fields.items():
        kinds = [avro for kind, avro in TYPES.items() if kind in about["type"]]
        typed = {"name": field, "type": kinds if len(kinds) > 1 else kinds[0]}
        written.append(typed | ({"default": None} if "null" in kinds else {}))
    return {"type": "record", "name": name, "namespace": "driftline", "fields": written}


class AvroWriter:
    def __init__(self, plan: Plan) -> None:
        """Registers both schemas, which blocks. Raises RegistryError."""
        registry, self._formats = Registry(plan.settings.schema_registry), []
        schemas = (
            avro_schema("Estimate", estimate_fields(plan.model)),
            avro_schema("Alert", alert_fields(plan.model, plan.rules)),
        )
        for topic, schema in zip(plan.config.output_names(), schemas, strict=False):
            frame = b"\0" + registry.register(f"{topic}-value", schema).to_bytes(4)
            self._formats.append((frame, fastavro.parse_schema(schema)))

    def rewrite(self, outputs: TaskOutput) -> None:
        """Turn a task's msgpack into Avro."""
        outputs.estimates, outputs.alerts = (
            Messages(messages.keys, [_framed(packed, *form) for packed in messages.values])
            for messages, form in zip((outputs.estimates, outputs.alerts), self._formats, strict=True)
        )


def _framed(packed: bytes, frame: bytes, schema: Any) -> bytes:
    body = io.BytesIO()
    fastavro.schemaless_writer(body, schema, msgspec.msgpack.decode(packed))
    return frame + body.getvalue()
