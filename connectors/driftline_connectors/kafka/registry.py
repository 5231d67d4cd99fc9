"""A client of the Confluent Schema Registry, and the [kafka.schema_registry] table."""

import base64
import http.client
import importlib.util
import json
import ssl
from typing import Any, Self
from urllib.parse import quote, urlsplit

from pydantic import field_validator, model_validator

from driftline.errors import ConfigError
from driftline.loopback import is_loopback
from driftline.secret import Secret
from driftline.settings import ReadableFile, Settings, setting

FETCH_SECONDS = 8
LONGEST_REPLY = 2**22
SCHEMA_NOT_FOUND = 40403


class RegistryError(ConnectionError):
    """No answer that can be trusted. The partition waits, and asks again."""


def require_avro(where: str = "") -> None:
    if not importlib.util.find_spec("fastavro"):
        raise ConfigError(f"{where}Avro needs an extra: pip install 'driftline[avro]'")


class RegistrySettings(Settings):
    confidential = True

    url: str = setting(..., "Its address. With a login, https:// unless it is on this machine.")
    username: str | None = setting(None, "The user or API key, for basic authentication.", min_length=1)
    password: Secret | None = setting(None, "A secret: the password or API secret.")
    token: Secret | None = setting(None, "A secret: a bearer token, in place of those two.")
    ca: ReadableFile | None = setting(None, "A PEM file of the authorities to trust. Unset: the system's.")

    @field_validator("url")
    @classmethod
    def _check_url(cls, value: str) -> str:
        try:
            url = urlsplit(value)
            usable = url.scheme in ("http", "https") and url.hostname and url.port != 0
        except ValueError:  # its text quotes the URL
            usable = False
        if not usable or set("@?# ") & set(value) or not (value.isascii() and value.isprintable()):
            raise ValueError("should be an http:// or https:// URL with no password or query in it")
        return value.rstrip("/")

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        login, url = self.model_fields_set - {"url", "ca"}, urlsplit(self.url)
        if login not in (set(), {"token"}, {"username", "password"}):
            raise ValueError("takes either token, or username and password")
        if url.scheme == "http" and (self.ca or (login and not is_loopback(url.hostname))):
            raise ValueError("a login or a ca needs an https:// url")
        if self.ca:
            self.context()
        return self

    def context(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self.ca)
        except OSError:
            raise ConfigError(f"cannot load PEM certificates from {self.ca}") from None

    def headers(self) -> dict[str, str]:
        """Reads the secrets as they are now."""
        if self.password:
            login = base64.b64encode(f"{self.username}:{self.password.read()}".encode()).decode()
            return {"Authorization": f"Basic {login}"}
        return {"Authorization": f"Bearer {self.token.read().strip()}"} if self.token else {}


class Registry:
    """Its calls block, and raise RegistryError."""

    def __init__(self, settings: RegistrySettings) -> None:
        self._settings, self._url = settings, urlsplit(settings.url)
        self.name = f"the schema registry {self._url.netloc}"

    def schema(self, number: int) -> dict[str, Any] | None:
        """None only if the registry itself says that there is none: a proxy's 404 proves nothing."""
        status, reply = self._ask(f"/schemas/ids/{number}")
        if status == 404 and reply.get("error_code") == SCHEMA_NOT_FOUND:
            return None
        return self._checked(status, reply, "schema", str)

    def version(self, subject: str, version: int) -> dict[str, Any]:
        # A schema may refer to one that has since been soft-deleted.
        path = f"/subjects/{quote(subject, safe='')}/versions/{int(version)}?deleted=true"
        return self._checked(*self._ask(path), "schema", str)

    def register(self, subject: str, schema: dict[str, Any]) -> int:
        """The schema's id, which is the old one if it is there already."""
        path = f"/subjects/{quote(subject, safe='')}/versions"
        status, reply = self._ask(path, {"schema": json.dumps(schema)})
        if status == 409:
            raise ConfigError(
                f"{self.name} finds the new schema of {subject} incompatible with the last; "
                "change that subject's compatibility level, or publish to another topic"
            )
        return int(self._checked(status, reply, "id", int)["id"])

    def _checked(self, status: int, reply: dict[str, Any], field: str, kind: type) -> dict[str, Any]:
        if status != 200 or not isinstance(reply.get(field), kind):
            check = "the login and its rights" if status in (401, 403) else "its url and its health"
            raise RegistryError(f"{self.name} answered {status} with no {field}; check {check}")
        return reply

    def _ask(self, path: str, body: object = None) -> tuple[int, dict[str, Any]]:
        """Follows no redirect, which could carry the login elsewhere."""
        try:
            headers = self._settings.headers() | {"Content-Type": "application/vnd.schemaregistry.v1+json"}
            connection = self._connection()
        except ConfigError as error:
            raise RegistryError(str(error)) from None
        try:
            sent = None if body is None else json.dumps(body)
            connection.request("POST" if sent else "GET", self._url.path + path, sent, headers)
            reply = connection.getresponse()
            status, text = reply.status, reply.read(LONGEST_REPLY)
        except (OSError, ValueError, http.client.HTTPException) as error:
            # The error's own text may quote the login.
            raise RegistryError(f"cannot reach {self.name} ({type(error).__name__})") from None
        finally:
            connection.close()
        try:
            return status, dict(json.loads(text))
        except (ValueError, TypeError):
            return status, {}

    def _connection(self) -> http.client.HTTPConnection:
        if self._url.scheme == "http":
            return http.client.HTTPConnection(self._url.netloc, timeout=FETCH_SECONDS)
        return http.client.HTTPSConnection(
            self._url.netloc, timeout=FETCH_SECONDS, context=self._settings.context()
        )
