"""Tokens for SASL OAUTHBEARER: from a secret, or from an OAuth server."""

import base64
import re
import time
from typing import Any
from urllib.parse import quote_plus, urlsplit

from aiokafka.abc import AbstractTokenProvider
from aiokafka.conn import OAuthAuthenticator
from aiokafka.errors import SaslAuthenticationFailed

from driftline.errors import ConfigError
from driftline_connectors.kafka.refusals import RefusedError
from driftline_connectors.kafka.security import SaslSettings

FETCH_SECONDS = 8
REUSED_SHARE = 0.5  # of a token's life; a broker may end a session when its token expires

# Shared by all clients, since each partition opens several connections.
_fetched: dict[SaslSettings, tuple[str, float]] = {}


def _notice_rejections() -> None:
    """A broker rejects a token with a challenge (RFC 7628), which aiokafka takes for success."""
    lenient = OAuthAuthenticator.step

    async def step(authenticator: Any, challenge: bytes | None) -> Any:
        if challenge:
            raise SaslAuthenticationFailed
        return await lenient(authenticator, challenge)

    OAuthAuthenticator.step = step


_notice_rejections()


class Tokens(AbstractTokenProvider):
    def __init__(self, sasl: SaslSettings) -> None:
        self._sasl = sasl

    async def token(self) -> str:
        """Called for each connection. Anything but a KafkaError would end the client's own tasks."""
        sasl = self._sasl
        try:
            if sasl.token:
                return sasl.token.read().strip()
            if sasl not in _fetched or time.monotonic() >= _fetched[sasl][1]:
                _fetched[sasl] = await _fetch(sasl)
        except ConfigError as error:
            raise RefusedError(str(error)) from None
        return _fetched[sasl][0]


async def _fetch(sasl: SaslSettings) -> tuple[str, float]:
    """A token, and until when to reuse it (RFC 6749, section 4.4)."""
    import aiohttp

    assert sasl.token_url and sasl.username and sasl.password
    server, asked_at = f"the OAuth server {urlsplit(sasl.token_url).netloc}", time.monotonic()
    login = f"{quote_plus(sasl.username)}:{quote_plus(sasl.password.read())}"
    headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
    form = {"grant_type": "client_credentials"} | ({"scope": sasl.scope} if sasl.scope else {})
    # No message quotes a reply or an exception, either of which may hold credentials.
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(FETCH_SECONDS)) as session,
            session.post(sasl.token_url, data=form, headers=headers, allow_redirects=False) as reply,
        ):
            if reply.status != 200:
                raise RefusedError(
                    f"{server} answered {reply.status}; check token_url, username, password and scope"
                )
            grant = await reply.json(content_type=None)
        token = re.fullmatch(r"[!-~]+", grant["access_token"])
        if token is None:
            raise ValueError
        return token[0], asked_at + REUSED_SHARE * float(grant.get("expires_in", 0))
    except (aiohttp.ClientError, OSError) as error:
        raise RefusedError(f"cannot reach {server} ({type(error).__name__})") from None
    except (ValueError, KeyError, TypeError):
        raise RefusedError(f"{server} sent no usable token") from None
