"""Why a connection fails. aiokafka keeps the cause to itself, so make one more and watch it."""

import asyncio
import contextlib
import ssl
from typing import Any

from aiokafka import errors
from aiokafka.conn import collect_hosts, create_conn
from aiokafka.protocol.metadata import MetadataRequest

from driftline_connectors.kafka.refusals import RefusedError
from driftline_connectors.kafka.settings import KafkaSettings

DIAGNOSIS_SECONDS = 10


async def diagnose(settings: KafkaSettings) -> RefusedError | None:
    """None if the cluster is well, or merely out of reach."""
    try:
        async with asyncio.timeout(DIAGNOSIS_SECONDS):
            for host, port, _ in collect_hosts(settings.brokers, randomize=False):
                if advertised := await _visit(settings, host, port):
                    # A certificate may fit the bootstrap name, but not those that clients are sent on to.
                    for address in advertised:
                        await _visit(settings, *address)
                    break
    except RefusedError as refusal:
        return refusal
    except TimeoutError:
        pass
    return None


async def check_visible(admin: Any, *topics: str) -> None:
    """A topic that we may not describe is left out of listings, as if it did not exist."""
    reply = await admin._send_request(MetadataRequest(list(topics), allow_auto_topic_creation=False))
    if hidden := [
        name for code, name, *_ in reply.topics if code == errors.TopicAuthorizationFailedError.errno
    ]:
        raise errors.TopicAuthorizationFailedError(hidden)


async def _visit(settings: KafkaSettings, host: str, port: int) -> list[tuple[str, int]]:
    """The brokers that this one advertises, or none if it is out of reach."""
    try:
        connection = await create_conn(host, port, client_id="driftline", **settings.security_options())
    except RefusedError:
        raise
    except (errors.KafkaError, OSError) as error:
        if why := _login_failure(settings, error) or await _transport_failure(settings, error, host, port):
            raise RefusedError(why) from None
        return []
    try:
        return [(broker[1], broker[2]) for broker in (await connection.send(MetadataRequest([]))).brokers]
    except (errors.KafkaError, OSError) as error:
        if isinstance(error, errors.KafkaConnectionError) and not settings.sasl:
            raise RefusedError("the broker hung up as it does without a login; add [kafka.sasl]") from None
        return []
    finally:
        connection.close()


def _login_failure(settings: KafkaSettings, error: Exception) -> str | None:
    if not (sasl := settings.sasl):
        return None
    match error:
        case errors.SaslAuthenticationFailed() if sasl.mechanism == "OAUTHBEARER":
            return "the broker rejected the token; check its expiry, audience and scope"
        case errors.SaslAuthenticationFailed():
            return f"the broker rejected the username or password for {sasl.mechanism}"
        case errors.UnsupportedSaslMechanismError():
            return f"the broker does not offer {sasl.mechanism} on this port; change kafka.sasl.mechanism"
        case errors.IllegalSaslStateError():
            return "this port takes no SASL login; remove [kafka.sasl], or use another port"
    return None


async def _transport_failure(settings: KafkaSettings, error: Exception, host: str, port: int) -> str | None:
    hung_up = isinstance(error, errors.KafkaConnectionError)
    if not (tls := settings.tls):
        return "this port expects TLS; add [kafka.tls]" if hung_up and await _speaks_tls(host, port) else None
    if isinstance(error, ssl.SSLCertVerificationError):
        why = error.verify_message.rstrip(".")
        return f"the broker's certificate is not trusted ({why}); check kafka.tls.ca and the host name"
    cause = error.__cause__ if hung_up else error
    reason = str(getattr(cause, "reason", None) or "no reason given")
    # In TLS 1.3 a client's certificate is judged after the handshake, and a reset can overtake the alert.
    if "CERTIFICATE" in reason or "UNKNOWN_CA" in reason or (hung_up and not settings.sasl):
        if tls.certificate:
            return "the broker hung up as it does on an untrusted client certificate; check who issued it"
        return "the broker hung up as it does without a client certificate; set kafka.tls.certificate"
    if isinstance(error, ConnectionResetError) or reason == "WRONG_VERSION_NUMBER":
        return "this port did not answer in TLS; use the TLS port, or remove [kafka.tls]"
    return f"TLS failed ({reason})" if isinstance(cause, ssl.SSLError) else None


async def _speaks_tls(host: str, port: int) -> bool:
    with contextlib.suppress(OSError):
        try:
            _, writer = await asyncio.open_connection(host, port, ssl=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
            writer.close()
        except ssl.SSLCertVerificationError:
            pass  # it showed a certificate, which answers the question
        return True
    return False
