"""Running a user's Python, with errors that name its line."""

import functools
import hashlib
import sys
import traceback
from pathlib import Path
from types import ModuleType

from driftline.errors import ConfigError


def run_file(path: Path) -> ModuleType:
    """Its `__source__` has the bytes that ran. Not `import`, whose caches can miss an edit."""
    try:
        return _executed(str(path), path.read_bytes())
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None


@functools.cache
def _executed(path: str, source: bytes) -> ModuleType:
    module = ModuleType(f"file_{hashlib.blake2b(path.encode(), digest_size=8).hexdigest()}")
    vars(module).update(__file__=path, __source__=source)
    sys.modules[module.__name__] = module  # numba and pydantic look a function's module up
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        raise ConfigError(f"{path}, line {error.lineno or 1}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        raise ConfigError(
            f"{path}, line {line_in(path, error) or 1}: {type(error).__name__}: {error}"
        ) from None
    return module


def line_in(path: str, error: BaseException) -> int | None:
    """The last line of that file that ran."""
    frames = traceback.extract_tb(error.__traceback__)
    return next((frame.lineno for frame in reversed(frames) if frame.filename == path), None)
