"""The [kafka] table."""

import re
from datetime import timedelta
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from driftline.errors import ConfigError
from driftline.settings import Duration, PositiveDuration, Settings, setting
from driftline_connectors.kafka.refusals import RefusedError
from driftline_connectors.kafka.registry import RegistrySettings
from driftline_connectors.kafka.security import SaslSettings, TlsSettings
from driftline_connectors.kafka.tokens import Tokens

DEFAULT_BROKERS = "127.0.0.1:9092"


def _addresses(value: object) -> list[str]:
    addresses = [str(each).strip() for each in (value if isinstance(value, list) else str(value).split(","))]
    matches = [re.fullmatch(r"(?:[\w.-]+|\[[\w:]+\])(?::(\d+))?", address) for address in addresses]
    if not matches or not all(match and 0 < int(match[1] or 9092) < 65536 for match in matches):
        raise ValueError('should be addresses such as "localhost:9092"')
    return addresses


def _switch(value: object) -> object:
    return {} if value is True else None if value is False else value


def _url(value: object) -> object:
    return {"url": value} if isinstance(value, str) else value


def milliseconds(duration: timedelta) -> int:
    return duration // timedelta(milliseconds=1)


class KafkaSettings(Settings):
    confidential = True

    brokers: Annotated[list[str], BeforeValidator(_addresses, list[str] | str)] = setting(
        [DEFAULT_BROKERS], "Bootstrap addresses, as a list or separated by commas."
    )
    start: Literal["earliest", "latest"] = setting(
        "earliest", "Where a pipeline with no state starts reading."
    )
    guarantee: Literal["exactly_once", "at_least_once"] = setting(
        "exactly_once", "`at_least_once` publishes outside transactions: sooner, and again after a crash."
    )
    commit_interval: Duration = setting(
        timedelta(milliseconds=15), "The least time between a partition's commits."
    )
    session_timeout: PositiveDuration = setting(
        timedelta(seconds=10), "How long a silent worker keeps its partitions."
    )
    replication_factor: int | None = setting(
        None, "For new topics. Unset: 3, or every broker if fewer.", ge=1
    )
    tls: Annotated[TlsSettings | None, BeforeValidator(_switch, TlsSettings | bool)] = setting(
        None, "The table below, or `true` for its defaults. Unset: plain text."
    )
    sasl: SaslSettings | None = setting(None, "The table below. Unset: no login.")
    schema_registry: Annotated[RegistrySettings | None, BeforeValidator(_url, RegistrySettings | str)] = (
        setting(None, "For Avro: the table below, or just its `url`.")
    )

    def client_options(self) -> dict[str, Any]:
        return {"bootstrap_servers": self.brokers, "client_id": "driftline"} | self.security_options()

    def security_options(self) -> dict[str, Any]:
        """Reads the secrets and certificates as they are now."""
        protocol = "SSL" if self.tls else "PLAINTEXT"
        options: dict[str, Any] = {"security_protocol": f"SASL_{protocol}" if self.sasl else protocol}
        try:
            if self.tls:
                options["ssl_context"] = self.tls.context()
            if sasl := self.sasl:
                options["sasl_mechanism"] = sasl.mechanism
                if sasl.mechanism == "OAUTHBEARER":
                    options["sasl_oauth_token_provider"] = Tokens(sasl)
                elif sasl.password:
                    options["sasl_plain_username"] = sasl.username
                    options["sasl_plain_password"] = sasl.password.read()
        except ConfigError as error:
            # They were there at the start, so they may be in the middle of being replaced.
            raise RefusedError(str(error)) from None
        return options
