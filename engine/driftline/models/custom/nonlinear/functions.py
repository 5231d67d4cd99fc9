"""The user's functions: found in a file or an object, and tried once in Python."""

import functools
import inspect
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import ValidationInfo

from driftline.errors import ConfigError
from driftline.numerics import foreign
from driftline.numerics.fingerprint import digest
from driftline.settings import readable_file, suggest
from driftline.source_files import run_file

BUNDLED = Path(__file__).parent / "bundled"
REQUIRED = ("transition", "transition_sd", "observation", "observation_sd")
# The arguments of each function. It may leave off p and t, or t alone.
ARGUMENTS = dict.fromkeys(REQUIRED, ("x", "p", "t")) | {
    "log_density": ("y", "x", "p", "t"),
    "draw": ("rng", "x", "p", "t"),
}


class Functions:
    def __init__(self, found: Mapping[str, Any], origin: str = "functions", source: bytes | None = None):
        self.origin, self._source = origin, source
        self.by_name = {name: found[name] for name in ARGUMENTS if found.get(name) is not None}
        if missing := [name for name in REQUIRED if name not in self.by_name]:
            raise ConfigError(f"{origin} should define {', '.join(missing)}")
        # Errors name a function by its role, which a lambda or a shared function would not show.
        self.by_name = {name: foreign.renamed(each, name) for name, each in self.by_name.items()}
        self.arity = {name: self._arity(name) for name in self.by_name}
        self.systems: dict[tuple[Any, ...], Any] = {}  # by number of states and names of parameters

    def __repr__(self) -> str:
        """Part of a pipeline's fingerprint, so that no replay runs under edited functions."""
        return f"Functions({digest(self._source or self.by_name)})"

    def _arity(self, name: str) -> int:
        function, wanted = self.by_name[name], ARGUMENTS[name]
        if not inspect.isfunction(function):
            raise ConfigError(
                f"{self.origin}, in {name}: should be a plain function, not {type(function).__name__}"
            )
        count = function.__code__.co_argcount
        if not len(wanted) - 2 <= count <= len(wanted):
            raise self.error(name, f"should take ({', '.join(wanted)}), of which p and t are optional")
        return count

    def error(self, name: str, cause: str) -> ConfigError:
        return foreign.mistake(self.by_name[name], cause)

    def call(self, name: str, *arguments: Any) -> tuple[float, ...]:
        """Run one in Python."""
        return foreign.tried(self.by_name[name], *arguments[: self.arity[name]])


def load(value: object, info: ValidationInfo) -> Functions:
    if isinstance(value, Functions):
        return value
    if isinstance(value, Mapping):
        for name in value.keys() - ARGUMENTS.keys():
            raise ValueError(f"{name!r} is not a function of the model; {suggest(str(name), ARGUMENTS)}")
        return Functions(value)
    if not isinstance(value, str | Path):
        return Functions({name: getattr(value, name, None) for name in ARGUMENTS})
    bundled = {path.stem: path for path in sorted(BUNDLED.glob("*.py"))}
    if value not in bundled and not str(value).lower().endswith(".py"):
        raise ValueError(f"should be a .py file, or one of {', '.join(bundled)}")
    path = bundled.get(str(value)) or readable_file(str(value), info)
    return _in_module(run_file(path))


@functools.cache
def _in_module(module: ModuleType) -> Functions:
    return Functions(vars(module), module.__file__ or "", module.__source__)
