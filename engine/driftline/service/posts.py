"""Observations by HTTP POST: a bounded body, cut into messages and answered once they are durable."""

import asyncio
import codecs
import contextlib
import io
import itertools
from types import ModuleType

import msgspec
from aiohttp import web

from driftline.formats.records import WireFormat
from driftline.runtime.inbox import Inbox, InboxClosedError, Post
from driftline.service.host import PipelineHost
from driftline.service.replies import RefusedError, json_reply

MOST_BYTES = 2**20
MOST_MESSAGES = 10_000
MOST_POSTS = 32  # of one pipeline, from their first byte to their reply
UPLOAD_SECONDS = 30
# Across origins these content types need a CORS preflight, which the daemon never grants.
WIRES: dict[str, WireFormat] = {
    "application/json": "json",
    "application/jsonl": "json",
    "application/x-ndjson": "json",
    "application/msgpack": "msgpack",
    "application/x-msgpack": "msgpack",
    "application/vnd.msgpack": "msgpack",
}

Split = tuple[list[bytes], bool]  # messages, and whether they were a list


async def post_observations(host: PipelineHost, request: web.Request) -> web.Response:
    if not host.ready:
        raise RefusedError(503, "the pipeline is not running yet, or is stopping")
    if (inbox := host.inbox) is None:
        raise RefusedError(409, 'only a local pipeline with input = "http" takes posts')
    if request.content_type not in WIRES:
        raise RefusedError(415, "set Content-Type to application/json or application/msgpack")
    if host.posts >= MOST_POSTS:
        raise RefusedError(429, f"{MOST_POSTS} posts are waiting already; nothing of this one was used")
    host.posts += 1
    try:
        return await _deliver(inbox, request)
    finally:
        host.posts -= 1


async def _deliver(inbox: Inbox, request: web.Request) -> web.Response:
    wire, body = WIRES[request.content_type], await _body(request)
    post = Post(*await asyncio.to_thread(split, body, wire), wire, request.query.get("key"))
    try:
        inbox.put(post)
        refusals = await asyncio.wrap_future(post.outcome)
    except InboxClosedError:
        raise RefusedError(503, "the pipeline stopped; send this again once it is back") from None
    refused = [{"index": index, **problem._asdict()} for index, problem in refusals]
    return json_reply({"messages": len(post.messages), "refused": refused})


async def _body(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(UPLOAD_SECONDS):
            return await request.clone(client_max_size=MOST_BYTES).read()
    except web.HTTPRequestEntityTooLarge:
        raise RefusedError(413, f"a body can have {MOST_BYTES} bytes; send it in parts") from None
    except TimeoutError:
        raise RefusedError(408, f"the body did not arrive in {UPLOAD_SECONDS} s") from None
    except (web.RequestPayloadError, ConnectionError):
        raise RefusedError(400, "the body is cut short, or does not match its Content-Encoding") from None


def split(body: bytes, wire: WireFormat) -> Split:
    """The items of a list, the lines of JSON Lines, or the one message. Each is left as it came."""
    try:
        messages, is_list = _json_messages(body) if wire == "json" else _items(msgspec.msgpack, body)
    except (msgspec.DecodeError, RecursionError) as error:
        raise RefusedError(400, f"the body is not valid {wire}: {error}") from None
    if len(messages) > MOST_MESSAGES:
        raise RefusedError(413, f"a body can have {MOST_MESSAGES} messages; send it in parts")
    return messages, is_list


def _json_messages(body: bytes) -> Split:
    body = body.removeprefix(codecs.BOM_UTF8)
    try:
        return _items(msgspec.json, body)
    except msgspec.DecodeError:
        lines = list(itertools.islice(filter(None, map(bytes.strip, io.BytesIO(body))), MOST_MESSAGES + 1))
        # The lines of a broken list or an indented map are not messages, even if some would parse.
        if not lines or lines[0].startswith(b"[") or lines[0] == b"{" or not any(map(_is_json, lines)):
            raise
        return lines, False


def _is_json(line: bytes) -> bool:
    with contextlib.suppress(msgspec.DecodeError):
        return bool(msgspec.json.decode(line, type=msgspec.Raw))
    return False


def _items(codec: ModuleType, body: bytes) -> Split:
    try:
        return list(map(bytes, codec.decode(body, type=list[msgspec.Raw])[: MOST_MESSAGES + 1])), True
    except msgspec.ValidationError:
        return [bytes(codec.decode(body, type=msgspec.Raw))], False
