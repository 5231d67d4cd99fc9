"""Record types for kernels, and memory to hold them.

Long vectors start on a cache line, so that no vector load straddles two. A model's state layout
is part of the stored format: these rules must not change.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from driftline.numerics.jit import Array

CACHE_LINE = 64
LONG_FIELD = 1024  # bytes


def layout_of(fields: Mapping[str, Any]) -> np.dtype:
    """A record with these numpy fields, such as `{"count": "i8", "mean": ("f8", (2,))}`."""
    kinds = {name: np.dtype(kind) for name, kind in (fields or {"unused": "f8"}).items()}
    offsets, size, widest = [], 0, 8
    for kind in kinds.values():
        boundary = CACHE_LINE if kind.itemsize >= LONG_FIELD else 8
        offsets.append(size + -size % boundary)
        size, widest = offsets[-1] + kind.itemsize, max(widest, boundary)
    spec = {"names": list(kinds), "formats": list(kinds.values()), "offsets": offsets}
    return np.dtype({**spec, "itemsize": size + -size % widest, "aligned": True})  # type: ignore[call-overload]


def aligned_zeros(shape: int | tuple[int, ...], layout: np.dtype) -> Array:
    raw = np.zeros(int(np.prod(shape)) * layout.itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, layout, raw.data, -raw.ctypes.data % CACHE_LINE)


def record_holding(values: Mapping[str, Any]) -> Array:
    """A one-element record array with these values."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    record = aligned_zeros(1, layout_of({name: (a.dtype, a.shape) for name, a in arrays.items()}))
    for name, array in arrays.items():
        record[name][0] = array
    return record


@intrinsic
def as_numbers(_: Any, record: Any) -> Any:
    """For kernels: a record of float64 fields as one vector, whose length the compiler knows."""
    vector = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index = context.make_array(vector)(context, builder), context.get_value_type(types.intp)
        data = builder.bitcast(arguments[0], array.data.type)
        shape, strides = [index(record.size // 8)], [index(8)]
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
        return array._getvalue()

    return vector(record), generate
