"""A hash of everything that goes into a function's machine code, to name that code on disk.

numba notices an edit only to an entry point's own file. This follows the function's globals and
closure instead, so that it covers each kernel and constant reached, in any folder or package.
"""

import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy", "scipy"}


def digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def fingerprint(function: Any) -> str:
    return digest(*_parts(function, (), {}))


def _parts(value: Any, names: tuple[str, ...], seen: dict[object, int]) -> Iterator[object]:
    """What `value` adds to compiled code. `names` are all that the function using it mentions."""
    if not isinstance(value, ModuleType):  # numba's compiled functions and intrinsics wrap a plain one
        value = getattr(value, "py_func", None) or getattr(value, "_defn", value)
    if isinstance(value, FunctionType | ModuleType):
        is_module = isinstance(value, ModuleType)
        if (value.__name__ if is_module else value.__module__ or "").partition(".")[0] in LIBRARIES:
            yield value.__name__
        elif (visit := (value, names) if is_module else value) in seen:
            yield seen[visit]
        else:
            seen[visit] = len(seen)
            yield from _reached(value, names, seen)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _parts(item, names, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_argcount
        yield from _parts(value.co_consts, names, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, hashlib.blake2b(value.tobytes()).digest()
    elif isinstance(value, type):
        yield value.__qualname__, getattr(value, "_fields", None), getattr(value, "__members__", None)
    else:
        yield sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value).split(" at 0x")[0]


def _reached(owner: Any, names: tuple[str, ...], seen: dict[object, int]) -> Iterator[object]:
    """The parts of a function and of all that it names; or of a module's members among `names`."""
    scope, own = vars(owner), []
    if isinstance(owner, FunctionType):
        scope, names = owner.__globals__, names_in(owner.__code__)
        own = [owner.__code__, owner.__defaults__, getattr(owner, "compile_options", None)]
        own += [cell.cell_contents for cell in owner.__closure__ or ()]
    return _parts([*own, *(scope[name] for name in names if name in scope)], names, seen)


def names_in(code: CodeType) -> tuple[str, ...]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in names_in(each))
    return (*code.co_names, *inner)
