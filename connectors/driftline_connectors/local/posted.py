"""Posts as records, and the outcome of each."""

from typing import Any

from driftline.formats.decode import parse_message
from driftline.formats.records import Records
from driftline.runtime.inbox import Post, Refusals
from driftline.runtime.outputs import Outputs


def post_records(posts: list[Post], first_offset: int, limit: int) -> Records:
    """Messages stay whole. They are parsed here because posts differ in their wire format."""
    keys: list[Any] = []
    values: list[Any] = []
    for post in posts:
        parsed = [parse_message(message, post.wire, limit) for message in post.messages]
        keys += [post.key or (each.get("key") if isinstance(each, dict) else None) for each in parsed]
        values += parsed
    originals = [message for post in posts for message in post.messages]
    return Records(keys, values, range(first_offset, first_offset + len(values)), originals)


def answer(posts: list[Post], first_offset: int, outputs: Outputs) -> None:
    """Call only after the commit."""
    for post in posts:
        end = first_offset + len(post.messages)
        refusals: Refusals = [
            (letter.offset - first_offset, letter.problem)
            for letter in outputs.dead_letters
            if first_offset <= letter.offset < end
        ]
        post.outcome.set_result(refusals)
        first_offset = end
