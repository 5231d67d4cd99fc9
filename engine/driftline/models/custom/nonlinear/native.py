"""The user's functions as machine code, which the filters call by address.

So a filter is compiled once for all models of one size, and kept on disk. The functions take a
second or two, and are compiled by each process: no cache can hold an old version of them.
"""

import math
import warnings
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from driftline.models.custom.nonlinear.functions import Functions
from driftline.numerics import foreign

types: Any = numba.types
POINTER = types.CPointer(types.float64)
SIGNATURE = types.void(POINTER, POINTER, POINTER, types.int64, POINTER)  # y, x, p, t, out
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "boundscheck": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


@intrinsic
def call(_: Any, address: Any, y: Any, x: Any, p: Any, t: Any, out: Any) -> Any:
    """In a kernel: run the function at `address`. The arrays are contiguous float64."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arguments = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args[1:], values[1:], strict=True)
        ]
        function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)

    return types.void(types.int64, y, x, p, types.int64, out), build


def compiled(functions: Functions, name: str, y: Any, x: Any, p: Any, size: int) -> Any:
    """Code that writes `size` numbers, or NaNs if the function raises. y, x and p are sample arguments."""
    given = functions.by_name[name]
    taken = range(0 if name == "log_density" else 1, 4)[: functions.arity[name]]
    kinds = tuple(numba.typeof((y, x, p, 0)[i]) for i in taken)
    function = foreign.adopted(given, numba.njit(**OPTIONS), {}, {})
    try:
        with warnings.catch_warnings(action="ignore"):
            function.compile(kinds)
    except Exception as error:  # numba raises many kinds
        raise foreign.explain(given, error) from None
    code = function.overloads[kinds]
    result = code.signature.return_type
    parts = list(result) if isinstance(result, types.BaseTuple) else [result]
    if not all(isinstance(part, types.Integer | types.Float | types.Boolean) for part in parts):
        raise functions.error(name, "should return a number or a tuple of numbers on every path")

    # Written as machine instructions: the same adapter in Python takes five times as long to compile.
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        context.add_linking_libs([code.library])
        arguments = [_read(context, builder, values[i], kind) for i, kind in zip(taken, kinds, strict=True)]
        status, returned = context.call_internal_no_propagate(builder, code.fndesc, code.signature, arguments)
        numbers = [returned] if parts == [result] else cgutils.unpack_tuple(builder, returned)
        for i in range(size):
            number = context.cast(builder, numbers[i % len(parts)], parts[i % len(parts)], types.float64)
            number = builder.select(status.is_error, number.type(math.nan), number)
            builder.store(number, cgutils.gep(builder, values[-1], i))

    adapter = intrinsic(lambda _, y, x, p, t, out: (SIGNATURE, build))
    return numba.cfunc(SIGNATURE)(lambda y, x, p, t, out: adapter(y, x, p, t, out))


def _read(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """An argument: the step as it is, or a number or a tuple from behind a pointer."""
    if not isinstance(kind, types.BaseTuple):
        return builder.load(value) if kind == types.float64 else value
    parts = [builder.load(cgutils.gep(builder, value, i)) for i in range(len(kind))]
    return context.make_tuple(builder, kind, parts)
