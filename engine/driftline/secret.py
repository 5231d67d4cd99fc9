"""A secret in a config: where to find it, and never the value itself."""

import os
import re
from typing import Self

from pydantic import model_validator

from driftline.errors import ConfigError
from driftline.settings import ReadableFile, Settings

LONGEST = 65536


class Secret(Settings):
    """Read at each use, so that no repr or dump holds the value, and a file can be replaced."""

    confidential = True

    env: str | None = None
    file: ReadableFile | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_literals(cls, value: object) -> object:
        if not (isinstance(value, dict) and set(value) in ({"env"}, {"file"})):
            raise ValueError('should be { env = "NAME" } or { file = "path" }, never the secret itself')
        if "env" in value and not re.fullmatch(r"[A-Za-z_]\w*", str(value["env"])):
            raise ValueError("env should be the name of a variable, not its value")
        return value

    @model_validator(mode="after")
    def _check_present(self) -> Self:
        self.read()
        return self

    def read(self) -> str:
        source = f"the file {self.file}" if self.file else f"the environment variable {self.env}"
        try:
            if self.file:
                with self.file.open("rb") as file:
                    raw = file.read(LONGEST + 1)
            else:
                raw = os.fsencode(os.environ[str(self.env)])
            if len(raw) > LONGEST:
                raise ConfigError(f"{source} is too long for a secret")
            value = raw.decode("utf-8-sig").rstrip("\r\n")
        except KeyError:
            raise ConfigError(f"{source} is not set") from None
        except OSError as error:
            raise ConfigError(f"cannot read {self.file}: {error.strerror}") from None
        except UnicodeError:
            raise ConfigError(f"{source} is not UTF-8 text") from None
        if not value.strip():
            raise ConfigError(f"{source} is empty")
        return value
