"""Compiling other people's functions: every index is checked, and a mistake is told with its line.

Like `linking`, this uses numba's internals.
"""

import dis
import inspect
import itertools
import numbers
import re
import textwrap
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import CellType, FunctionType
from typing import Any

from numba.core import callconv, errors, lowering, typed_passes
from numba.core.compiler_machinery import register_pass
from numba.core.types import Record

from driftline.errors import ConfigError
from driftline.numerics.fingerprint import LIBRARIES, names_in
from driftline.numerics.linking import REPORT_MARK, KernelCompiler
from driftline.settings import suggest
from driftline.source_files import line_in


def is_foreign(function: Any) -> bool:
    return inspect.isfunction(function) and (function.__module__ or "").split(".")[0] not in {
        *LIBRARIES,
        "driftline",
    }


def mistake(function: Any, cause: str, line: int | None = None) -> ConfigError:
    code = function.__code__
    return ConfigError(
        f"{code.co_filename}, line {line or code.co_firstlineno}, in {function.__name__}: {cause}"
    )


def renamed(function: Any, name: str) -> Any:
    if not inspect.isfunction(function):
        return function
    return FunctionType(
        function.__code__, function.__globals__, name, function.__defaults__, function.__closure__
    )


def plain(values: Sequence[float]) -> Any:
    """As such functions see a state or a reading: one number, or a tuple of several."""
    return values[0] if len(values) == 1 else tuple(values)


def tried(function: Any, *arguments: Any, size: int = 0) -> tuple[float, ...]:
    """Run it in Python. It should give a number or a tuple of them; `size` in all, if that is set."""
    try:
        result = function(*arguments)
    except Exception as error:
        line = line_in(function.__code__.co_filename, error)
        raise mistake(function, f"{type(error).__name__}: {error}", line) from None
    parts = result if isinstance(result, tuple) else (result,)
    if not parts or not all(isinstance(part, numbers.Real) for part in parts):
        raise mistake(function, f"should return a number or a tuple of numbers, but gave {result!r}")
    if size and len(parts) != size:
        raise mistake(function, f"returns {len(parts)} numbers, but should return {size}")
    return tuple(map(float, parts))


def adopted(function: Any, mark: Callable[[Any], Any], swaps: Mapping[int, Any], done: dict[Any, Any]) -> Any:
    """`mark` of a copy of `function`, whose helpers are such copies too. `swaps` replaces globals, by id."""
    if function not in done:
        check_repeatable(function)
        scope, cells = dict(function.__globals__), tuple(CellType() for _ in function.__closure__ or ())
        done[function] = mark(
            FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
        )

        def usable(value: Any) -> Any:
            return adopted(value, mark, swaps, done) if is_foreign(value) else swaps.get(id(value), value)

        scope |= {name: usable(scope[name]) for name in names_in(function.__code__) if name in scope}
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = usable(original.cell_contents)
    return done[function]


def check_repeatable(function: Any) -> None:
    """numba would compile Python's and numpy's random numbers, which no replay could repeat."""
    value: Any = None
    for each in dis.get_instructions(function):
        follows = each.opname in ("LOAD_ATTR", "LOAD_METHOD") and inspect.ismodule(value)
        scope = vars(value) if follows else function.__globals__ if each.opname == "LOAD_GLOBAL" else {}
        source = getattr(value, "__name__", "") if follows else ""
        value = scope.get(each.argval) if scope else None
        owner = type(getattr(value, "__self__", value)).__module__
        if any(name == "random" or name.startswith("numpy.random") for name in (source, owner)):
            cause = f"`{each.argval}` would draw other random numbers after a restart; use Driftline's"
            raise mistake(function, cause, each.positions and each.positions.lineno)


def check_returns(function: Any, what: str) -> None:
    for last, each in itertools.pairwise(dis.get_instructions(function)):
        given = last if each.opname == "RETURN_VALUE" else each
        if each.opname.startswith("RETURN_") and given.opname.endswith("_CONST") and given.argval is None:
            raise mistake(
                function, f"should return {what} after this line", each.positions and each.positions.lineno
            )


def explain(function: Any, error: Exception) -> ConfigError:
    """The gist of numba's report, and the line that it blames."""
    text = re.sub(r"\x1b\[\d*m", "", str(error))
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith("Failed in")]
    gist = " ".join(lines[:2]) if lines and lines[0].endswith(":") else "".join(lines[:1])
    blamed = re.search(rf'{re.escape(Path(function.__code__.co_filename).name)}", line (\d+)', text)
    line, name = int(blamed[1]) if blamed else None, "".join(re.findall(r"'(\w+)'", gist)[:1])
    records = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    if isinstance(error, KeyError) and (
        fields := [each.fields for each in records if isinstance(each, Record)]
    ):
        gist = f"there is no field {name!r}; {suggest(name, fields[-1])}"
    elif gist.startswith("Untyped global") and inspect.isfunction(function.__globals__.get(name)):
        gist = f"{name} needs the @kernel decorator"
    elif "NRT" in text:
        gist = "a step cannot make arrays; declare them in the kernel's `work`"
    gist = re.sub(r"No implementation of .* >>> ", "these types do not fit: ", gist or type(error).__name__)
    uses = (
        each.positions.lineno
        for each in dis.get_instructions(function)
        if each.positions and each.argval == name
    )
    return mistake(function, f"cannot be compiled: {textwrap.shorten(gist, 200)}", line or next(uses, None))


class _PlacedLower(lowering.Lower):
    """Makes each error that the compiled code raises name its own line."""

    def init(self) -> None:
        super().init()
        lower = self

        class Convention(callconv.CPUCallConv):
            def return_user_exc(
                self, builder: Any, exc: Any, exc_args: Any = None, *_: Any, **__: Any
            ) -> None:
                cause = f"{getattr(exc, '__name__', 'error')}: {', '.join(map(str, exc_args or ()))}"
                placed = mistake(lower.func_ir.func_id.func, cause.removesuffix(": "), lower.loc.line)
                super().return_user_exc(builder, ConfigError, placed.args)

        self.context.__class__ = type("Placed", (type(self.context),), {"call_conv": property(Convention)})


@register_pass(mutates_CFG=True, analysis_only=False)
class _PlacedLowering(typed_passes.NativeLowering):
    _name = "driftline_placed_lowering"
    lowering_class: Any = _PlacedLower


class ForeignCompiler(KernelCompiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_PlacedLowering if kind is typed_passes.NativeLowering else kind, about)
            for kind, about in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        self.state.targetctx = self.state.targetctx.subtarget(enable_boundscheck=True)
        try:
            check_repeatable(function)
            return super().compile_extra(function)
        except errors.ForceLiteralArg:
            raise
        except Exception as error:  # numba raises many kinds
            # As a TypingError, so that numba may try other types. The entry point finds it between the marks.
            report = error if isinstance(error, ConfigError) else explain(function, error)
            inner = REPORT_MARK in str(error)
            raise errors.TypingError(str(error) if inner else f"{REPORT_MARK}{report}{REPORT_MARK}") from None
