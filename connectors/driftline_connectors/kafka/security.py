"""The [kafka.tls] and [kafka.sasl] tables."""

import ssl
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import field_validator, model_validator

from driftline.errors import ConfigError
from driftline.loopback import is_loopback
from driftline.secret import Secret
from driftline.settings import ReadableFile, Settings, setting


class TlsSettings(Settings):
    confidential = True

    ca: ReadableFile | None = setting(None, "A PEM file of the authorities to trust. Unset: the system's.")
    certificate: ReadableFile | None = setting(None, "A PEM file with this client's chain, for mutual TLS.")
    key: ReadableFile | None = setting(None, "A PEM file with its private key. Unset: in `certificate`.")
    key_password: Secret | None = setting(None, "A secret, if the key is encrypted.")

    @model_validator(mode="after")
    def _check_loads(self) -> Self:
        if (self.key or self.key_password) and not self.certificate:
            raise ValueError("a key needs its certificate")
        self.context()
        return self

    def context(self) -> ssl.SSLContext:
        """Checks the broker's chain and host name, over TLS 1.2 or later."""
        try:
            context = ssl.create_default_context(cafile=self.ca)
        except OSError:
            raise ConfigError(f"cannot load PEM certificates from {self.ca}") from None
        if self.certificate:
            try:
                context.load_cert_chain(self.certificate, self.key, self._key_password)
            except OSError:
                raise ConfigError(
                    f"cannot load {self.certificate} with the key in {self.key or 'it'}; they should be a "
                    f"matching pair in PEM{', and key_password the right one' if self.key_password else ''}"
                ) from None
        return context

    def _key_password(self) -> str:
        # With no callback, OpenSSL would wait for a password on the terminal.
        if not self.key_password:
            raise ConfigError(f"the key in {self.key or self.certificate} is encrypted; set key_password")
        return self.key_password.read()


class SaslSettings(Settings):
    confidential = True

    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = setting(
        ..., "How to log in."
    )
    username: str | None = setting(None, "The user; with `token_url`, the client id.", min_length=1)
    password: Secret | None = setting(None, "A secret: the password; with `token_url`, the client secret.")
    token: Secret | None = setting(None, "A secret: OAUTHBEARER's token, read for each connection.")
    token_url: str | None = setting(None, "Or get tokens here, by OAuth's client credentials grant.")
    scope: str | None = setting(None, "The scope to ask of `token_url`.")

    @field_validator("mechanism", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.upper() if isinstance(value, str) else value

    @field_validator("token_url")
    @classmethod
    def _check_url(cls, value: str) -> str:
        try:
            url = urlsplit(value)
            private = url.scheme == "https" or (url.scheme == "http" and is_loopback(url.hostname))
            usable = private and url.hostname and url.port != 0 and "@" not in url.netloc
        except ValueError:  # its text quotes the URL
            usable = False
        if not usable:
            raise ValueError("should be an https:// URL with no password in it")
        return value

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        given = self.model_fields_set - {"mechanism"}
        if self.mechanism != "OAUTHBEARER":
            if given != {"username", "password"}:
                raise ValueError(f"{self.mechanism} takes username and password, and nothing else")
        elif given != {"token"} and given - {"scope"} != {"token_url", "username", "password"}:
            raise ValueError("OAUTHBEARER takes either token, or token_url with username and password")
        return self
