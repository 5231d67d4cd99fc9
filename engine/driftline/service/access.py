"""Who may use an HTTP path. Every path is guarded, routed or not, unless it is listed as open."""

import base64
import hashlib
import hmac
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from driftline.errors import ConfigError
from driftline.loopback import is_loopback
from driftline.runtime.config.plan import HttpConfig
from driftline.secret import Secret
from driftline.service.replies import RefusedError

OPEN_PATHS = frozenset({"/metrics", "/healthz", "/readyz"})
READS = ("GET", "HEAD")


def guard(config: HttpConfig) -> Middleware:
    """Checks access, and turns any RefusedError into its reply."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if request.path not in OPEN_PATHS:
                _authorise(config, request)
            return await handler(request)
        except RefusedError as refusal:
            return refusal.reply

    return check


def _authorise(config: HttpConfig, request: web.Request) -> None:
    if config.token:
        return _check_token(config.token, request)
    if not is_loopback(config.host):
        raise RefusedError(403, "off loopback, this path is closed until [http] token is set")
    # A web page can reach loopback through its visitor's browser: under its own name, by DNS
    # rebinding, or with a cross-site request.
    host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
    if not _is_local(f"//{host}") or (origin is not None and not _is_local(origin)):
        raise RefusedError(
            403, "without [http] token, Host and Origin must be localhost or a loopback address"
        )


def _check_token(token: Secret, request: web.Request) -> None:
    try:
        expected = token.read()
    except ConfigError:
        raise RefusedError(503, "[http] token cannot be read; `driftline check` says why") from None
    if (offered := _offered_token(request)) and hmac.compare_digest(_digest(offered), _digest(expected)):
        return
    refusal = RefusedError(
        401, "send `Authorization: Bearer TOKEN`; in a browser, give the token as the password"
    )
    refusal.reply.headers["WWW-Authenticate"] = "Bearer"
    if request.method in READS:
        refusal.reply.headers.add("WWW-Authenticate", 'Basic realm="Driftline", charset="UTF-8"')
    raise refusal


def _offered_token(request: web.Request) -> str | None:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    # A browser sends Basic credentials with cross-site requests too (CSRF), so they allow only reads.
    if scheme.lower() == "basic" and request.method in READS:
        try:
            return base64.b64decode(offered, validate=True).decode().partition(":")[2]
        except ValueError:
            return None
    return offered if scheme.lower() == "bearer" else None


def _digest(token: str) -> bytes:
    """Equal lengths, so that the comparison's time does not give away the token's."""
    return hashlib.sha256(token.strip().encode(errors="surrogateescape")).digest()


def _is_local(url: str) -> bool:
    try:
        return is_loopback(urlsplit(url).hostname)
    except ValueError:
        return False
