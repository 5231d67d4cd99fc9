"""How Python functions become machine code, and where that code is kept.

The decorators only mark a function as callable from compiled code. Nothing compiles until
`compile_entry` builds an entry point that reaches it, so unused models cost nothing.
"""

import functools
import hashlib
import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import platformdirs
from numba.core import caching
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from driftline.numerics.linking import DistinctEntryCompiler, EntryCompiler, KernelCompiler

# Kernels take numpy records, whose fields no static type describes.
Record = Any
Array = np.ndarray[Any, Any]

Function = TypeVar("Function", bound=Callable[..., Any])

SHARED_KERNEL_PACKAGES = ("numerics", "filters", "learning", "declare", "families")
# No division checks, which keep loops scalar. No reference counts, so kernels cannot allocate.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _mark(function: Function, fastmath: set[str], inline: bool = False) -> Function:
    # Never `nnan` or `ninf`: NaN means "missing" here, and tests for it must survive.
    register_jitable(fastmath=fastmath, forceinline=inline, pipeline_class=KernelCompiler, **OPTIONS)(
        function
    )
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


def digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def source_digest(paths: Iterable[Path]) -> str:
    return digest(*(path.read_bytes() for path in sorted(paths)))


@functools.cache
def cache_folder() -> Path | None:
    """The folder for compiled code, which may be read-only, or None where there is none.

    numba notices edits only to the entry point's own file, so the folder's name covers all
    the shared kernels.
    """
    package = Path(__file__).parent.parent
    sources = (path for name in SHARED_KERNEL_PACKAGES for path in (package / name).glob("*.py"))
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_path("driftline") / "kernels"
        folder = Path(root) / source_digest(sources)
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


class UnsavedKernelWarning(UserWarning):
    """A kernel had to be compiled, and the next process will have to do so again."""


class _Locator(caching.UserProvidedCacheLocator):
    def ensure_cache_path(self) -> None:
        """numba would pass over a folder that it cannot write, even to read from it."""


class _Storage(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):
    """A cache that may be read-only, unreadable or full: none of those stops a kernel from running."""

    _impl_class = _Storage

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


def compile_entry(function: Callable[..., Any], name: str, distinct_arrays: bool = False) -> Any:
    """Wrap `function` for calls from Python: compiled on first use, cached on disk, free of the GIL.

    `name` must differ between closures of one function, since it names the code in the cache.
    `distinct_arrays` promises that no argument overlaps another, so that values can stay in registers.
    """
    function.__qualname__ = name
    entry = numba.njit(
        nogil=True, pipeline_class=DistinctEntryCompiler if distinct_arrays else EntryCompiler, **OPTIONS
    )(function)
    if folder := cache_folder():
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            entry._cache = _Cache(function)
        finally:
            config.CACHE_DIR = previous
    return entry
