"""How Python functions become machine code, and where that code is kept.

The decorators only mark a function as callable from compiled code. Nothing compiles until
`compile_entry` builds an entry point that reaches it, so unused models cost nothing.
"""

import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import platformdirs
from numba.core import caching
from numba.core.runtime import rtsys
from numba.extending import overload, register_jitable

from driftline.numerics.fingerprint import digest, fingerprint
from driftline.numerics.foreign import ForeignCompiler, is_foreign
from driftline.numerics.linking import DistinctEntryCompiler, EntryCompiler, KernelCompiler

# Kernels take numpy records, whose fields no static type describes.
Record = Any
Array = np.ndarray[Any, Any]

Function = TypeVar("Function", bound=Callable[..., Any])

# No division checks, which keep loops scalar. No reference counts, so kernels cannot allocate.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _mark(function: Function, fastmath: set[str], inline: bool = False) -> Function:
    # Never `nnan` or `ninf`: NaN means "missing" here, and tests for it must survive.
    options = {"forceinline": inline, "fastmath": sorted(fastmath), "pipeline_class": KernelCompiler}
    place: object = None
    if is_foreign(function):
        code, options["pipeline_class"] = function.__code__, ForeignCompiler
        place = code.co_filename, code.co_name, list(code.co_lines())  # its errors will name these
    vars(function)["compile_options"] = options, place
    register_jitable(**options | {"fastmath": fastmath}, **OPTIONS)(function)
    return function


def kernel(function: Function) -> Function:
    """Compile with the arithmetic in its written order, as numerically careful code needs."""
    return _mark(function, {"contract"})


def inline_kernel(function: Function) -> Function:
    """Like `kernel`, and always inlined, so that loops which call it can vectorise or unroll."""
    return _mark(function, {"contract"}, inline=True)


def summing_kernel(function: Function) -> Function:
    """Let the compiler reorder sums; a loop that accumulates one stays scalar otherwise."""
    return _mark(function, {"contract", "reassoc", "nsz"})


def by_type(choose: Callable[..., Callable[..., Any]]) -> Callable[..., Any]:
    """A kernel whose body `choose` picks while compiling, from the numba types of its arguments."""

    def compiled_only(*arguments: Any) -> Any:
        raise TypeError(f"{choose.__name__} runs only in compiled code")

    options = {"pipeline_class": KernelCompiler, "fastmath": {"contract"}, "forceinline": True, **OPTIONS}
    overload(compiled_only, jit_options=options, strict=False)(choose)
    return compiled_only


@functools.cache
def cache_folder() -> Path | None:
    """The folder for compiled code, which may be read-only, or None where there is none.

    Its name covers the compiler. Each file's name covers the kernels in it.
    """
    sources = [Path(__file__).with_name(name).read_bytes() for name in ("jit.py", "linking.py", "foreign.py")]
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("driftline") / "kernels"
        folder = Path(root) / digest(sources, numba.__version__)
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


class UnsavedKernelWarning(UserWarning):
    """A kernel had to be compiled, and the next process will have to do so again."""


class _Locator(caching._CacheLocator):
    """An entry point's name says all about its code, so neither its file nor that file's date matters."""

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator":
        return cls()

    def ensure_cache_path(self) -> None:
        """numba would pass over a folder that it cannot write, even to read from it."""

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return "entry"


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):
    """A cache that may be read-only, unreadable or full: none of those stops a kernel from running."""

    _impl_class = _Storage

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that compiling needs, which is a third of our start-up.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except OSError:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            super().save_overload(signature, compiled)
        except OSError as error:
            why = f"a kernel was compiled but cannot be kept in {cache_folder()}: {error.strerror}"
            warnings.warn(why, UnsavedKernelWarning, stacklevel=1)


def compile_entry(function: Callable[..., Any], variant: object = "", distinct_arrays: bool = False) -> Any:
    """Wrap `function` for calls from Python: compiled on first use, cached on disk, free of the GIL.

    Each `variant` gets a file of its own, so that processes which compile different ones share no index.
    `distinct_arrays` promises that no argument overlaps another, so that values can stay in registers.
    """
    function.__qualname__ = f"{function.__name__}_{digest(fingerprint(function), variant, distinct_arrays)}"
    entry = numba.njit(
        nogil=True, pipeline_class=DistinctEntryCompiler if distinct_arrays else EntryCompiler, **OPTIONS
    )(function)
    if cache_folder():
        entry._cache = _Cache(function)
    return entry
