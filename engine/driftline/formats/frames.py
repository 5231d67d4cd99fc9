"""Columns from arrays and data frames, checked as messages are but without a map per row."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from driftline.declare import Model
from driftline.declare.stepping import NO_TIME
from driftline.errors import InputError
from driftline.formats.columns import DEFAULT_KEY, find_columns
from driftline.formats.keys import one_key, whole_numbers
from driftline.formats.records import Fields, Observations, Problem
from driftline.formats.times import EARLIEST, LATEST
from driftline.formats.wire.decode import Problems, decode_keys, decode_numbers, decode_times, without
from driftline.numerics.jit import Array


def decode_table(data: Any, fields: Fields, model: Model) -> tuple[Observations, Problems]:
    table = _named_columns(data, model)
    found = find_columns(list(table), fields, model, "the data")
    columns = list(table.values())
    used = [columns[at] for at in (found.key, found.time, *found.inputs.values()) if at is not None]
    if len(lengths := {len(column) for column in used}) > 1:
        raise InputError(f"the columns should be equally long, not {sorted(lengths)}")
    size, problems = lengths.pop(), Problems()
    keys = one_key(DEFAULT_KEY, size) if found.key is None else _keys(_array(columns[found.key]), problems)
    times = np.full(size, NO_TIME) if found.time is None else _times(columns[found.time], fields, problems)
    numbers: dict[str, Array] = {}
    for declared in model.inputs():
        cells = {
            name: _array(columns[found.inputs[name]])
            for name in {*declared.columns, declared.name} & found.inputs.keys()
        }
        whole = cells.get(declared.name)
        if declared.parts and whole is not None and (whole.ndim == 2 or len(declared.parts) > 1):
            del cells[declared.name]
            if whole.shape[1:] != (len(declared.parts),):
                raise InputError(
                    f"{declared.name} should have {len(declared.parts)} columns, not shape {whole.shape}"
                )
            cells |= dict(zip(declared.parts, whole.T, strict=True))
        for name, column in cells.items():
            if column.ndim != 1:
                raise InputError(f"{name} should be one column, not shape {column.shape}")
            numbers[name] = decode_numbers(declared, name, column, problems)
    each = [numbers[name] if name in numbers else np.full(size, np.nan) for name in model.input_columns]
    values = each[0][:, None] if len(each) == 1 else np.column_stack(each)
    return without(Observations(keys, times, values, np.arange(size)), problems), problems


def _named_columns(data: Any, model: Model) -> dict[str, Any]:
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        table = {str(name): data[name] for name in getattr(data, "columns", data)}
    else:
        table = {model.inputs()[0].name: data}
    if any(not hasattr(column, "__len__") for column in table.values()):
        raise InputError("expected columns of observations; use `update` for a single one")
    index = getattr(data, "index", None)
    if getattr(getattr(index, "dtype", None), "kind", "") == "M":  # pandas keeps times in its index
        table.setdefault(str(getattr(index, "name", None) or "time"), index)
        table.setdefault("time", index)
    return table


def _array(column: Any) -> Array:
    if isinstance(column, list | tuple):
        return np.array(column, object)  # else one stray string would turn all the numbers into text
    array = np.asarray(column)
    if array.dtype == object and hasattr(column, "isna"):
        return np.where(np.asarray(column.isna()), None, array)  # type: ignore[call-overload]
    return array


def _keys(column: Array, problems: Problems) -> Sequence[str]:
    return whole_numbers(column) or decode_keys(column.tolist(), problems)


def _times(column: Any, fields: Fields, problems: Problems) -> Array:
    cells = _array(column)
    if cells.dtype.kind != "M":
        if getattr(column, "name", None) == "year" and fields.time_unit == "auto":
            fields = fields.model_copy(update={"time_unit": "year"})
        return decode_times(cells.tolist(), fields, problems)
    stamps = cells.astype("M8[us]")
    if fields.timezone != "UTC" and not getattr(getattr(column, "dtype", None), "time_zone", None):
        return decode_times(stamps.tolist(), fields, problems)
    times = stamps.view(np.int64)
    for i in np.flatnonzero((times < EARLIEST) | (times > LATEST)).tolist():
        problems.setdefault(i, Problem("bad_time", "the time is missing, or outside the years 1 to 9999"))
    return times
