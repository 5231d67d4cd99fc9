"""The user's functions: found in a file or an object, and tried once in Python."""

import functools
import inspect
import numbers
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationInfo

from driftline.errors import ConfigError
from driftline.numerics.fingerprint import digest
from driftline.settings import readable_file, suggest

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
        self.arity = {name: self._arity(name) for name in self.by_name}
        self.systems: dict[tuple[Any, ...], Any] = {}  # by number of states and names of parameters

    def __repr__(self) -> str:
        """Part of a pipeline's fingerprint, so that no replay runs under edited functions."""
        return f"Functions({digest(self._source or self.by_name)})"

    def _arity(self, name: str) -> int:
        function, wanted = self.by_name[name], ARGUMENTS[name]
        if not inspect.isfunction(function):
            raise self.error(name, f"should be a plain function, not {type(function).__name__}")
        count = function.__code__.co_argcount
        if not len(wanted) - 2 <= count <= len(wanted):
            raise self.error(name, f"should take ({', '.join(wanted)}), of which p and t are optional")
        return count

    def error(self, name: str, cause: str, line: int | None = None) -> ConfigError:
        code = getattr(self.by_name[name], "__code__", None)
        place = f"{code.co_filename}, line {line or code.co_firstlineno}" if code else self.origin
        return ConfigError(f"{place}, in {name}: {cause}")

    def call(self, name: str, *arguments: Any) -> tuple[float, ...]:
        """Run one in Python."""
        function: Callable[..., Any] = self.by_name[name]
        try:
            result = function(*arguments[: self.arity[name]])
        except Exception as error:
            line = _line_in(function.__code__.co_filename, error)
            raise self.error(name, f"{type(error).__name__}: {error}", line) from None
        parts = result if isinstance(result, tuple) else (result,)
        if not parts or not all(isinstance(part, numbers.Real) for part in parts):
            raise self.error(name, f"should return a number or a tuple of numbers, but gave {result!r}")
        return tuple(map(float, parts))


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
    return _executed(str(path), path.read_bytes())


@functools.cache
def _executed(path: str, source: bytes) -> Functions:
    """Not `import`, whose caches can miss an edit."""
    found: dict[str, Any] = {"__name__": Path(path).stem, "__file__": path}
    try:
        exec(compile(source, path, "exec", dont_inherit=True), found)
    except SyntaxError as error:
        raise ConfigError(f"{path}, line {error.lineno or 1}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        line = _line_in(path, error) or 1
        raise ConfigError(f"{path}, line {line}: {type(error).__name__}: {error}") from None
    return Functions(found, path, source)


def _line_in(path: str, error: BaseException) -> int | None:
    frames = traceback.extract_tb(error.__traceback__)
    return next((frame.lineno for frame in reversed(frames) if frame.filename == path), None)
