"""JSON replies, and refusals that say why."""

import msgspec
from aiohttp import web


class RefusedError(Exception):
    """Ends a request with {"error": why} and any `details`."""

    def __init__(self, status: int, why: str, **details: object) -> None:
        self.reply = json_reply({"error": why, **details}, status)
        if status in (429, 503):
            self.reply.headers["Retry-After"] = "1"


def json_reply(body: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(body), status=status, content_type="application/json")
