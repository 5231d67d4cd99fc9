"""Whole-program compilation: each entry point gets private copies of the kernels it calls.

Left alone, numba optimises every function separately and again inside each caller, and the
process keeps whichever copy it loaded first. The copies round differently, so results would
depend on the cache and on which other models are running. Optimising once, in the entry point,
also compiles faster and lets array shapes reach every loop as constants.

This and the cache in `jit` use numba's internals, which is why numba's version is bounded.
"""

import gc
import logging
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from driftline.errors import ConfigError

REPORT_MARK = "␟"  # around a short report, which numba buries in its own


def _defined(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


class _Library(JITCodeLibrary):
    def add_ir_module(self, ir_module: Any) -> None:
        for function in _defined(ir_module):
            # LLVM stops at 256 bits unless asked. llvmlite has no name for this attribute.
            set.add(function.attributes, '"prefer-vector-width"="512"')
        super().add_ir_module(ir_module)


class _KernelLibrary(_Library):
    """Kept as unoptimised IR for callers to link; emits no machine code itself."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in _defined(module):
                function.linkage = linkage


class _EntryLibrary(_Library):
    def _optimize_final_module(self) -> None:
        for function in _defined(self._final_module):
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
                # The optimiser may now change how this copy is called. The JIT's loader hands any
                # symbol it has seen, even an internal one, to later code that asks for that name.
                function.name += ".private"
        super()._optimize_final_module()


class KernelCompiler(Compiler):
    library_type: type[_Library] = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class EntryCompiler(KernelCompiler):
    library_type = _EntryLibrary

    def compile_extra(self, function: Any) -> Any:
        logging.getLogger("driftline.compiling").info("compiling a kernel")
        # Compiling makes millions of objects that stay alive, and collecting would walk them again and again.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        except Exception as error:
            if REPORT_MARK in str(error):
                raise ConfigError(str(error).split(REPORT_MARK)[1]) from None
            raise
        finally:
            if collecting:
                gc.enable()


class DistinctEntryCompiler(EntryCompiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.flags.noalias = True
        return super().compile_extra(function)
