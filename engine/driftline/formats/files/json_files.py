"""Rows from JSON Lines, and from a JSON document that holds an array of objects."""

import re
from collections.abc import Iterator
from typing import Any

import msgspec

from driftline.errors import InputError
from driftline.formats.columns import DEFAULT_KEY, KEY_NAMES, find_columns
from driftline.formats.devices import nightscout
from driftline.formats.files.context import NAME_IT, UNTIMED, Command, FileContext, Line, Raw
from driftline.formats.files.row_picker import RowPicker
from driftline.formats.files.text import UNDECODED
from driftline.formats.records import CONTROL_FIELD, Problem
from driftline.formats.wire.decode import parse_message
from driftline.formats.wire.unpack import ABSENT, find

PIECE = 2**16  # characters parsed at a time
PYTHON_NAN = re.compile(r'(?<=":)\s*NaN\b')
NOT_UTF8 = Problem("undecodable", f"the text is not UTF-8; {NAME_IT}")
BY_COLUMN = Problem("bad_time", 'the time is not one value; save an object per row, as orient="records" does')

Message = tuple[int, bytes, dict[str, Any] | Problem]  # line number, original, content


def line_messages(lines: Iterator[Line], limit: int) -> Iterator[Message]:
    decode = msgspec.json.Decoder().decode
    for number, original, text in lines:
        if text.count("{") == 1 and "[" not in text and len(original) <= limit:
            try:  # a flat object needs none of the other checks
                if type(message := decode(text)) is dict:
                    yield number, original, message
                    continue
            except (msgspec.DecodeError, ValueError):
                pass
        if not text.isascii() and UNDECODED.search(text):
            yield number, original, NOT_UTF8
        elif text := text.strip():
            yield number, original, parse_message(PYTHON_NAN.sub("null", text).encode(), "json", limit)


def document_messages(lines: Iterator[Line], name: str) -> Iterator[Message]:
    """The items of the outermost arrays. An object that holds no array of objects is itself a row."""
    from ijson import ObjectBuilder

    depth, item_depth, start, previous = 0, 0, 0, ""
    builder, wrapper = ObjectBuilder(), False
    for line, event, value in _events(lines, name):
        if event == "start_map" and previous == "start_array" and not item_depth:
            item_depth, wrapper = depth, True
        previous = event
        if depth == item_depth:
            builder, start = ObjectBuilder(), line
        if builder and depth >= item_depth and not (event == "end_array" and depth == item_depth):
            builder.event(event, value)
        depth += event.startswith("start_") - event.startswith("end_")
        if depth < item_depth:
            item_depth, builder = 0, None  # skip the rest of the object around the array
        if depth == item_depth and (depth or not wrapper) and builder.value != []:
            yield start, msgspec.json.encode(builder.value), _as_message(builder.value)
        wrapper = wrapper and depth > 0


def _as_message(item: Any) -> dict[str, Any] | Problem:
    if isinstance(item, dict):
        return item
    return Problem("undecodable", f"a row should be an object, not {type(item).__name__}")


def _events(lines: Iterator[Line], name: str) -> Iterator[tuple[int, str, Any]]:
    import ijson

    events = ijson.sendable_list()
    parser, line = ijson.basic_parse_coro(events, use_float=True, multiple_values=True), 1
    try:
        for *_, text in lines:
            text = PYTHON_NAN.sub("null", text)
            for at in range(0, len(text), PIECE):
                parser.send(text[at : at + PIECE].encode())
                yield from ((line, event, value) for event, value in events)
                events.clear()
            line += text.endswith(("\n", "\r"))  # a long line comes in pieces
        parser.close()
    except UnicodeError:
        raise InputError(f"{name}, line {line}: {NOT_UTF8.detail}") from None
    except ijson.JSONError as error:
        raise InputError(f"{name}, line {line}: not valid JSON: {str(error).splitlines()[0]}") from None


def message_rows(messages: Iterator[Message], context: FileContext) -> Iterator[Raw]:
    """Messages may differ in their fields. Once any has had a key or a time, the rest need one too."""
    fields, takes_entries = context.fields, context.takes_exports
    layouts: dict[tuple[str, ...], RowPicker | Problem] = {}
    keyed, timed = bool(fields.key), bool(fields.time)
    paths = [name for name in (fields.key, fields.time, *fields.map.values()) if name and "." in name]
    for line, original, message in messages:
        if paths and not isinstance(message, Problem):
            message |= {path: cell for path in paths if (cell := find(message, path)) is not ABSENT}
        if isinstance(message, Problem):
            yield None, None, message, line, original
        elif CONTROL_FIELD in message:
            yield _key_of(message, fields.key, keyed), UNTIMED, Command(message), line, original
        elif takes_entries and nightscout.is_entry(message):
            context.is_export, key = True, _key_of(message, fields.key, keyed)
            entry = nightscout.observation(message, getattr(context.model, "unit", "mg/dL"))
            if entry is not None:
                yield key, None if isinstance(entry, Problem) else entry.pop("time"), entry, line, original
        else:
            if (header := tuple(message)) not in layouts:
                if len(layouts) > 1000:
                    layouts.clear()
                layouts[header] = _layout(header, context)
            if isinstance(layout := layouts[header], Problem):
                yield None, None, layout, line, original
                continue
            key, time, values = layout.pick(list(message.values()))
            if type(time) in (list, dict):
                yield None, None, BY_COLUMN, line, original
                continue
            keyed, timed = keyed or layout.has_key, timed or time is not UNTIMED
            key = None if keyed and not layout.has_key else key
            yield key, None if timed and time is UNTIMED else time, values, line, original


def _key_of(message: dict[str, Any], named: str | None, keyed: bool) -> Any:
    names = [name for name in (named, *KEY_NAMES) if name in message]
    return message[names[0]] if names else None if keyed else DEFAULT_KEY


def _layout(header: tuple[str, ...], context: FileContext) -> RowPicker | Problem:
    fields = context.fields
    present = {name: column for name, column in fields.map.items() if column in header} or fields.map
    try:
        own = fields.model_copy(update={"map": present})
        columns = find_columns(header, own, context.model, "this line", with_parts=True)
    except InputError as error:
        return Problem("no_input", str(error))
    return RowPicker(header, columns, context)
