"""Reading Avro in the Confluent framing: a zero byte, a schema's id in four bytes, then the body.

A registry's answers can change, and a replay must not. So the checkpoint notes the offsets between
which each id was read, and a replay trusts those notes over the registry.
"""

import functools
import io
import json
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import fastavro

from driftline.formats.records import CONTROL_FIELD, MAX_NESTING, Problem, Records
from driftline.runtime.config.plan import Plan
from driftline.runtime.state.journal import Journal
from driftline_connectors.kafka.registry import Registry, RegistryError, RegistrySettings

FRAME_BYTES = 5
CACHED_SCHEMAS = 256
NOTES = "schemas"  # in `Journal.source`: [id, first offset, last offset] for each id that a replay may need


class _Schema(NamedTuple):
    parsed: Any
    has_objects: bool  # decimals or UUIDs


class _UnknownError(Exception):
    """Raised, not returned, to keep it out of the cache: the id may be registered at any moment."""


class AvroReader:
    """Turns one partition's records into parsed ones. Raises RegistryError, and can then try again."""

    def __init__(self, plan: Plan, journal: Journal) -> None:
        self._registry: RegistrySettings = plan.settings.schema_registry
        self._limit, self._reads_keys = plan.config.max_record_bytes, not plan.config.key
        self._journal = journal

    def live(self, records: Records) -> Records:
        needed_from = self._journal.backlog.oldest_offset(records.offsets[0])
        spans = {number: span for number, span in self._spans().items() if span[1] >= needed_from}
        unknown = set[int]()

        def schema_at(number: int, offset: int) -> _Schema | Problem:
            if number in unknown or (schema := self._schema(number, number in spans)) is None:
                unknown.add(number)
                return Problem("undecodable", f"the schema registry has no schema {number}")
            first, last = spans.get(number, (offset, offset))
            spans[number] = min(first, offset), max(last, offset)
            return schema

        parsed = self._parsed(records, schema_at)
        self._journal.source[NOTES] = [[number, *span] for number, span in spans.items()]
        return parsed

    def replayed(self, records: Records) -> Records:
        spans = self._spans()

        def schema_at(number: int, offset: int) -> _Schema | Problem:
            schema = self._schema(number, True) if number in spans and offset >= spans[number][0] else None
            return schema or Problem("undecodable", "refused the first time, or covered by a snapshot")

        return self._parsed(records, schema_at)

    def _spans(self) -> dict[int, tuple[int, int]]:
        return {number: (first, last) for number, first, last in self._journal.source.get(NOTES, ())}

    def _schema(self, number: int, read_before: bool) -> _Schema | Problem | None:
        try:
            return _fetch(self._registry, number)
        except _UnknownError:
            if read_before:
                raise RegistryError(
                    f"the schema registry has lost schema {number}, which recent records used; restore it"
                ) from None
            return None

    def _parsed(self, records: Records, schema_at: Callable[[int, int], _Schema | Problem]) -> Records:
        def read(raw: Any, offset: int) -> Any:
            if len(raw or b"") > self._limit:
                return Problem(
                    "too_large", f"the record has {len(raw)} bytes, and the limit is {self._limit}"
                )
            if (number := schema_id(raw)) is None:
                return Problem(
                    "undecodable", "not Avro in the Confluent framing, which starts with a zero byte"
                )
            schema = schema_at(number, offset)
            return schema if isinstance(schema, Problem) else _body(raw, number, schema)

        keys, values = list(records.keys), []
        for i, (raw, offset) in enumerate(zip(records.values, records.offsets, strict=True)):
            value = _message(read(raw, offset))
            if self._reads_keys and schema_id(keys[i]) is not None and not isinstance(value, Problem):
                if isinstance(key := _key(read(keys[i], offset)), Problem):
                    value = key
                else:
                    keys[i] = key
            values.append(value)
        return Records(keys, values, records.offsets, records.values, records.timestamps)


def schema_id(raw: object) -> int | None:
    if isinstance(raw, bytes) and len(raw) >= FRAME_BYTES and raw[0] == 0:
        return int.from_bytes(raw[1:FRAME_BYTES])
    return None


def read_one(settings: RegistrySettings, raw: bytes | None) -> Any:
    """What a framed key or value holds, for showing it. None if it cannot be read."""
    try:
        if raw is None or (number := schema_id(raw)) is None:
            return None
        schema = _fetch(settings, number)
    except _UnknownError:
        return None
    content = schema if isinstance(schema, Problem) else _body(raw, number, schema)
    return None if isinstance(content, Problem) else content


@functools.lru_cache(CACHED_SCHEMAS)
def _fetch(settings: RegistrySettings, number: int) -> _Schema | Problem:
    registry = Registry(settings)
    # Ids are signed, and a registry answers one beyond them as it would a wrong URL.
    if number >= 2**31 or (found := registry.schema(number)) is None:
        raise _UnknownError
    if (kind := found.get("schemaType", "AVRO")) != "AVRO":
        return Problem("undecodable", f"schema {number} is {kind}, not Avro")
    named: dict[str, Any] = {}
    try:
        parsed = _parse(registry, found, named, set())
        _takes_bytes(parsed, named, 0)
    except RegistryError:
        raise
    except Exception as error:  # fastavro raises many kinds
        return Problem("undecodable", f"schema {number} cannot be used: {error}")
    text = repr(parsed) + repr(named)
    return _Schema(parsed, "'decimal'" in text or "'uuid'" in text)


def _parse(registry: Registry, found: dict[str, Any], named: dict[str, Any], seen: set[Any]) -> Any:
    for reference in found.get("references") or ():
        if (version := (reference["subject"], reference["version"])) not in seen:
            seen.add(version)
            _parse(registry, registry.version(*version), named, seen)
    return fastavro.parse_schema(json.loads(found["schema"]), named)


def _takes_bytes(schema: Any, named: dict[str, Any], depth: int) -> bool:
    """Whether a value is at least a byte long. Refuses a schema under which a short body could
    overflow the stack, or fill memory with a list of empty things."""
    if depth > MAX_NESTING:
        raise ValueError(f"it is recursive, or nests deeper than {MAX_NESTING}")
    if isinstance(schema, str):
        return _takes_bytes(named[schema], named, depth) if schema in named else schema != "null"
    if isinstance(schema, list):
        for branch in schema:
            _takes_bytes(branch, named, depth)
    elif schema["type"] in ("record", "error"):
        return sum(_takes_bytes(field["type"], named, depth + 1) for field in schema["fields"]) > 0
    elif schema["type"] == "map":
        _takes_bytes(schema["values"], named, depth + 1)
    elif schema["type"] == "array" and not _takes_bytes(schema["items"], named, depth + 1):
        raise ValueError("it has an array of items that take no bytes")
    return isinstance(schema, list) or (schema["type"] != "null" and schema.get("size") != 0)


def _body(raw: bytes, number: int, schema: _Schema) -> Any:
    body = io.BytesIO(raw[FRAME_BYTES:])
    try:
        content = fastavro.schemaless_reader(body, schema.parsed)
        if body.read(1):
            raise ValueError("there are bytes left over")
        return _plain(content) if schema.has_objects else content
    except Exception as error:  # fastavro raises many kinds
        return Problem("undecodable", f"not valid under schema {number}: {str(error) or 'it ends too soon'}")


def _plain(content: Any) -> Any:
    if isinstance(content, dict):
        return {name: _plain(each) for name, each in content.items()}
    if isinstance(content, list):
        return list(map(_plain, content))
    if isinstance(content, Decimal):
        return int(content) if content == content.to_integral_value() else float(content)
    return str(content) if isinstance(content, UUID) else content


def _message(content: Any) -> Any:
    """A schema that allows for commands gives every record all fields, with null for those not meant."""
    if not isinstance(content, dict | list | Problem):
        return Problem(
            "undecodable", f"the value should be a record or an array, not {type(content).__name__}"
        )
    if not isinstance(content, dict) or CONTROL_FIELD not in content:
        return content
    if content[CONTROL_FIELD] is None:
        return {name: each for name, each in content.items() if name != CONTROL_FIELD}
    return {name: each for name, each in content.items() if each is not None}


def _key(content: Any) -> str | Problem:
    if isinstance(content, Problem):
        return Problem("bad_key", f"the key looks like Avro, but {content.detail}")
    if isinstance(content, dict) and len(content) == 1:
        (content,) = content.values()
    if type(content) not in (str, int):
        return Problem(
            "bad_key", "an Avro key should be text, a whole number, or a record of one; or set `key`"
        )
    return str(content)
