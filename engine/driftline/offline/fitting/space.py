"""The parameter space of a fit: which settings are free, and their unconstrained coordinates.

A `point` is (size,) and unconstrained, with the start at 0. Its `numbers` are the values of the
free settings laid end to end.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, get_args

import numpy as np

from driftline.declare import Fitting, Free, Model
from driftline.errors import ConfigError
from driftline.numerics.jit import Array
from driftline.offline.fitting import transforms
from driftline.settings import Settings, suggest

FAR = 40.0  # a coordinate this far out stands for the end of its range


class Space:
    def __init__(
        self, model: Model, fitting: Fitting, free: Collection[str] = (), hold: Collection[str] = ()
    ) -> None:
        self._kind, given = type(model), _plain(model)
        self._held = given | dict(fitting.fixed)
        self._search = {name: value for name, value in fitting.search.items() if name not in given}
        self._transforms = {
            each.name: transform
            for each in _chosen(fitting, given, free, hold)
            if (transform := _transform(model, each, _at(given, each.name))).size
        }
        if not self._transforms:
            names = ", ".join(each.name for each in fitting.free)
            raise ConfigError(f"nothing is left to fit, since a parameter that is set is held; free: {names}")
        sizes = [each.size for each in self._transforms.values()]
        self.size, self._cuts = sum(sizes), np.cumsum(sizes)[:-1]
        self.varies = np.concatenate([each.varies.ravel() for each in self._transforms.values()])
        self.labels = [
            ".".join(map(str, (name, *(index if each.varies.size > 1 else ()))))
            for name, each in self._transforms.items()
            for index in np.ndindex(each.varies.shape)
        ]

    def _parts(self, point: Array) -> Iterator[tuple[transforms.Transform, Array]]:
        return zip(self._transforms.values(), np.split(np.clip(point, -FAR, FAR), self._cuts), strict=True)

    def numbers(self, point: Array) -> Array:
        return np.concatenate([np.ravel(transform(x)) for transform, x in self._parts(point)])

    def log_prior(self, point: Array) -> float:
        """The log density, in coordinates, of a prior that is uniform over each setting's range."""
        if np.abs(point).max() > FAR:
            return -math.inf
        return sum(transform.log_jacobian(x) for transform, x in self._parts(point))

    def settings(self, numbers: Array) -> dict[str, Any]:
        """All that a filter needs: what was given, what turns learning off, and these values."""
        settings, used = _plain(self._held), 0
        for name, transform in self._transforms.items():
            path, _, last = name.rpartition(".")
            value, used = numbers[used : used + transform.varies.size], used + transform.varies.size
            _at(settings, path)[last] = value.reshape(transform.varies.shape).tolist()
        return settings

    def model(self, numbers: Array) -> Model:
        """Raises ConfigError where the values are each in range, but not valid together."""
        return self._kind.parse(self.settings(numbers) | self._search, self._kind.name)


def _plain(value: Any) -> Any:
    """A copy in dicts and lists, with only the settings that were given. Other objects are shared."""
    if isinstance(value, Settings):
        return {name: _plain(each) for name, each in value if name in value.model_fields_set}
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value


def _at(settings: Any, name: str) -> Any:
    """What a dotted name refers to, or None."""
    for part in filter(None, name.split(".")):
        if settings is not None:
            settings = settings[int(part)] if isinstance(settings, list | tuple) else dict(settings).get(part)
    return settings


def _chosen(
    fitting: Fitting, given: Mapping[str, Any], free: Collection[str], hold: Collection[str]
) -> Iterator[Free]:
    """A name such as `state_cov` also stands for `regimes.0.state_cov` and its fellows."""
    aliases = {each.name: {each.name, each.name.rpartition(".")[2]} for each in fitting.free}
    known = sorted(set().union(*aliases.values()))
    for name in (*free, *hold):
        if name not in known:
            raise ConfigError(f"{name!r} is not a parameter that can be fitted; {suggest(name, known)}")
    for each in fitting.free:
        usual = each.when == "always" or (each.when == "unset" and _at(given, each.name) is None)
        if (usual or aliases[each.name] & set(free)) and not aliases[each.name] & set(hold):
            yield each


def _transform(model: Model, free: Free, given: Any) -> transforms.Transform:
    choices = (given, free.start, _at(model, free.name))
    start = np.array(next(value for value in choices if value is not None), float)
    if free.kind == "probabilities":
        return transforms.Probabilities(start)
    if free.kind == "covariance":
        correlated = start.ndim == 2 and len(start) > 1 and np.tril(start, -1).any()
        return transforms.Covariance(start) if correlated else transforms.Variances(start)
    low, high = free.within or _range(model, free.name)
    if free.scale is None and low > -math.inf:
        return transforms.Logistic(start, low, high)
    return transforms.Shifted(start, free.scale or 0.2 * np.where(start == 0, 1, np.abs(start)), low, high)


def _range(model: Model, name: str) -> tuple[float, float]:
    path, _, last = name.rpartition(".")
    owner = _at(model, path)
    limits = {} if isinstance(owner, Mapping) else dict(_limits(type(owner).model_fields[last]))
    return limits.get("ge", limits.get("gt", -math.inf)), limits.get("le", limits.get("lt", math.inf))


def _limits(declared: Any) -> Iterator[tuple[str, float]]:
    """The declared bounds of a setting, or of the entries of its list."""
    for name in ("ge", "gt", "le", "lt"):
        if (limit := getattr(declared, name, None)) is not None:
            yield name, float(limit)
    inner = (*getattr(declared, "metadata", ()), getattr(declared, "annotation", None), *get_args(declared))
    for each in filter(None, inner):
        yield from _limits(each)
