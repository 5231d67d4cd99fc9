"""Working out the schema of state from release 0.1.0, which stored only a hash of its layout.

released.toml gives each model's layout in that release as a template over its settings. A template
is believed only if it reproduces the hash.
"""

import bisect
import functools
import itertools
import re
import tomllib
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any, get_args

import msgspec
import numpy as np

from driftline.declare import Model
from driftline.errors import StateError
from driftline.numerics.layout import layout_of
from driftline.runtime.state.schema import OTHER_MEANING, OTHER_SHAPE, Schema, layout_name, names_checksum
from driftline.settings import SECONDS

FIELD = re.compile(r"(\w+)(?::(\w+))?(?:\[(.*?)\])?")
STEPS = [timedelta(seconds=n * unit) for unit in SECONDS.values() for n in (*range(1, 61), 100, 250, 500)]


@functools.cache
def _templates() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


@functools.cache
def _compiled(formula: str) -> Any:
    """Only text from released.toml is ever evaluated, never any from stored state."""
    return compile(formula, "released.toml", "eval")


def released_schema(model: Model, now: Schema, name: str, size: int, outputs: int | None) -> Schema:
    """For a state of `size` bytes with this `layout_name`. `outputs` is its estimate's `names_checksum`."""
    if not (template := _templates()["models"].get(model.name)):
        layout = layout_of(model.kernel().state)  # another package's model, which must not have changed
        if layout_name(model.name, layout) != name:
            raise StateError(f"{OTHER_SHAPE} ({name}); put back the model and its settings")
        return msgspec.structs.replace(now, version=1, fields=layout.descr)
    found, layout = _solve(model, template, name, size)
    columns = {each.name: each.columns for each in model.outputs()}
    names = ["loglik", *(column for each in template["outputs"].split() for column in columns.get(each, ()))]
    if "named_by" in template and outputs not in (None, names_checksum(names)):
        raise StateError(f"{OTHER_MEANING}; put back {template['named_by']}")
    newer = type(model).model_fields.keys() - {"step", *template["settings"].split()}
    meaning = {each: value for each, value in now.meaning.items() if each not in newer}
    settings = {each: value for each, value in now.settings.items() if each not in newer}
    return Schema(model.name, 1, layout.descr, now.inputs, names, meaning, settings | found)


def former_values(model: Model) -> Iterator[tuple[str, Any]]:
    """Likely former values of each setting, to try against a checkpoint's digest of the settings."""
    for name, field in type(model).model_fields.items():
        value = getattr(model, name)
        others: list[Any] = [each for each in get_args(field.annotation) if isinstance(each, str)]
        others += [field.default, not value, *STEPS * (name == "step")]
        if isinstance(value, list) and name in model.state_settings:
            others += [value[::-1], *map(list, itertools.islice(itertools.permutations(value), 720))]
        yield from ((name, other) for other in others)


def _solve(model: Model, template: dict[str, Any], name: str, size: int) -> tuple[dict[str, int], np.dtype]:
    """The stored values of any `free` settings that have changed since, and the stored layout."""

    def excess(found: dict[str, int]) -> int:
        return _layout(template, dict(model) | found).itemsize - size

    ranges = [(each, range(*limits)) for each, limits in template.get("free", {}).items()]
    # Most often one setting has changed, if any, and that is far quicker to find.
    searches = [[], *([each] for each in ranges), ranges] if name.startswith(f"{model.name}-") else []
    for found in (found for some in searches for found in _roots(excess, some, {})):
        if layout_name(model.name, layout := _layout(template, dict(model) | found)) == name:
            return found, layout
    raise StateError(f"{OTHER_SHAPE} ({name}); put back {template.get('shaped_by', 'the model')}")


def _roots(excess: Any, ranges: list[tuple[str, range]], found: dict[str, int]) -> Iterator[dict[str, int]]:
    """By bisection, all values in `ranges` at which `excess`, which rises with each, is zero."""
    if not ranges:
        yield found
        return
    (name, values), *rest = ranges
    least, most = ({other: each[end] for other, each in rest} for end in (0, -1))
    start = bisect.bisect_left(values, 0, key=lambda value: excess(found | most | {name: value}))
    for value in values[start:]:
        if excess(found | least | {name: value}) > 0:
            return
        yield from _roots(excess, rest, found | {name: value})


def _layout(template: dict[str, Any], scope: dict[str, Any]) -> np.dtype:
    records = _templates()["records"] | template.get("records", {})
    for name, formula in template.get("sizes", {}).items():
        scope[name] = eval(_compiled(formula), scope)

    def record(text: str) -> np.dtype:
        fields = {}
        for name, kind, shape in FIELD.findall(text):
            base = record(records[kind]) if kind in records else kind or "f8"
            fields[name] = (base, eval(_compiled(f"({shape},)"), scope)) if shape else base
        return layout_of(fields)

    extra = (fields for condition, fields in template.get("when", {}).items() if eval(condition, scope))
    return record(" ".join([template["state"], *extra]))
