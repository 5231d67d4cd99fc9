"""The parameter file: JSON that `driftline fit` writes, and that filters and the daemon load."""

import os
import uuid
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import msgspec

from driftline.declare import Model
from driftline.declare.local_time import zone_for
from driftline.errors import ConfigError
from driftline.formats.files.text import encoding_of
from driftline.models import model_class
from driftline.runtime.processing.pipeline import KeyParameters, Pipeline

FORMAT_VERSION = 1
DATA = int | float | str | list | tuple | dict | timedelta | None


class Header(msgspec.Struct, kw_only=True):
    """What every version has."""

    version: int


class ParameterFile(Header, kw_only=True, forbid_unknown_fields=True):
    version: int = FORMAT_VERSION
    model: str  # only ever compared with a model's name: loading it could run a file
    params: dict[str, Any] = {}
    keys: dict[str, dict[str, Any]] = {}  # where a key's own differ
    report: dict[str, Any] = {}  # for people; loading ignores it

    @classmethod
    def read(cls, path: Path) -> "ParameterFile":
        try:
            raw = path.read_bytes()
            text = raw.decode(encoding_of(raw[:4]))
            if (version := msgspec.json.decode(text, type=Header).version) > FORMAT_VERSION:
                raise ConfigError(f"{path} has format version {version}, which needs a newer Driftline")
            return msgspec.json.decode(text, type=cls)
        except OSError as error:
            raise ConfigError(f"cannot read {path}: {error.strerror}") from None
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise ConfigError(f"{path} is damaged, or is not from `driftline fit`: {error}") from None

    def encode(self) -> bytes:
        """Leaves out any setting that is not data, such as a user's functions."""
        params = {name: _written(value) for name, value in self.params.items() if isinstance(value, DATA)}
        written = msgspec.structs.replace(self, params=params, keys=_written(self.keys))
        return msgspec.json.format(msgspec.json.encode(written)) + b"\n"

    def write(self, path: Path) -> None:
        """A reader sees the old file or the new one, even after a crash."""
        content = self.encode()
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            path.write_bytes(content)
            return
        path = path.resolve()
        draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("xb") as file:
                if path.exists():
                    draft.chmod(path.stat().st_mode)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        except OSError as error:
            raise ConfigError(f"cannot write {path}: {error.strerror}") from None
        finally:
            draft.unlink(missing_ok=True)


def _written(value: object) -> Any:
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.6f}".rstrip("0").rstrip(".") + "s"
    if isinstance(value, list | tuple):
        return [_written(each) for each in value]
    if isinstance(value, dict):
        return {name: _written(each) for name, each in value.items()}
    return value


def load_model(
    kind: str | type[Model],
    given: Mapping[str, Any],
    path: Path | None,
    where: str = "",
    folder: Path = Path(),
    timezone: str = "UTC",
) -> tuple[Model, KeyParameters]:
    """The model with a file's parameters, and what each key changes in it. Those `given` win over both.

    `timezone` is the pipeline's, for a model that follows the local clock.
    """
    kind = model_class(kind) if isinstance(kind, str) else kind
    zone = zone_for(kind, timezone)
    if path is None:
        return kind.parse(zone | dict(given), where or kind.name, folder), {}
    stored = ParameterFile.read(path)
    if stored.model != kind.name:
        raise ConfigError(f"{path} holds parameters for the model {stored.model!r}, not {kind.name!r}")
    for name in set(kind.code_settings) & set(stored.params).union(*stored.keys.values()):
        raise ConfigError(f"{path}: `{name}` names code to run, so set it in the config or the command")
    try:
        model = kind.parse(stored.params | zone | dict(given), where or kind.name, folder)
    except ConfigError as error:
        raise ConfigError("\n".join(f"{line} (with {path})" for line in str(error).splitlines())) from None
    by_key, trial = {}, Pipeline(model, {}, threads=1)
    for key, own in stored.keys.items():
        by_key[key] = {name: value for name, value in own.items() if name not in given}
        try:
            trial.variant(key, by_key[key])
        except ConfigError as error:
            raise ConfigError(f"{path}, key {key!r}: {error}") from None
    return model, {key: own for key, own in by_key.items() if own}
