"""Bringing stored states to a model as it is now, or refusing to.

A change of code and a change of settings are taken one after the other:

1. To today's code under the stored settings. Fields are copied by name, new ones are zeros, and
   the model's `migrate` does the rest.
2. To today's settings. Particles and paths are resampled, and a guard or a lag starts empty.
   Any other change of fields is refused, since a running key would be left with zeros.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from driftline.declare import Model
from driftline.declare.limits import LIMITS
from driftline.errors import ConfigError, StateError
from driftline.guards.wrapper import guarded_kernel
from driftline.numerics.jit import Array
from driftline.numerics.layout import layout_of
from driftline.runtime.state.resizing import COUNTS, resample
from driftline.runtime.state.schema import OTHER_MEANING, OTHER_SHAPE, Schema, names_checksum
from driftline.settings import given_settings

LAG_FIELDS = ("lag", "lag_count", "lag_times")  # those that `with_lag` adds


class Migration:
    """The way from a `stored` schema to that of `model`, `now`. Raises StateError if there is none."""

    def __init__(self, stored: Schema, now: Schema, model: Model) -> None:
        self.stored, self._now, self._model = stored, now, model
        self._from, self._to = stored.layout, now.layout
        self.stored_size = self._from.itemsize
        self._checksums = names_checksum(stored.outputs), names_checksum(now.outputs)
        self._changed = self._changed_settings()
        self._check_meaning()
        self.changes_states = (self._from, stored.version) != (self._to, now.version)
        if self.changes_states:
            try:
                self._between = _layout(self._as_stored(model))  # after step 1
                self._check_fields()
            except ConfigError:
                raise self._refusal(OTHER_SHAPE, self._changed) from None

    def apply(self, snapshots: list[Any], model: Model) -> None:
        """Replace the `state` of each. `model` has those keys' own parameters."""
        running = [each for each in snapshots if each.started]
        old = np.frombuffer(b"".join(each.state for each in running), self._from)
        between, new = np.zeros(len(old), self._between), np.zeros(len(old), self._to)
        _copy_by_name(old, between)
        if self.stored.version < self._now.version:
            self._as_stored(model, but=snapshots[0].parameters).migrate(old, between, self.stored.version)
        if _lag_of(between.dtype) not in (0, _lag_of(new.dtype)):
            between = between[[name for name in between.dtype.names or () if name not in LAG_FIELDS]]
        if _copy_by_name(between, new):
            for row in range(len(new)):
                resample(between[row, ...], new[row, ...])
        for each in snapshots:
            each.state = bytes(self._to.itemsize)  # as a step expects of a key that has not started
        for each, state in zip(running, new, strict=True):
            each.state = state.tobytes()

    def estimate(self, stored: tuple[int, int, bytes] | None) -> tuple[int, int, bytes] | None:
        """A key's last estimate under today's outputs, with NaN for those that are new."""
        if not stored or stored[0] != self._checksums[0] or len(stored[2]) != 8 * len(self.stored.outputs):
            return stored
        known = dict(zip(self.stored.outputs, np.frombuffer(stored[2]).tolist(), strict=True))
        values = np.array([known.get(name, np.nan) for name in self._now.outputs])
        return self._checksums[1], stored[1], values.tobytes()

    def _changed_settings(self) -> dict[str, Any]:
        """The stored values of those that might shape the state: a float in place of another cannot."""
        # State from before a setting existed stands for its default.
        newer = {
            name: default
            for name, field in type(self._model).model_fields.items()
            if name in self._model.model_fields_set and not field.is_required()
            if (default := field.get_default(call_default_factory=True)) != getattr(self._model, name)
        }
        return {
            name: old
            for name, old in (newer | self.stored.settings).items()
            if name in self._now.settings and old != (value := self._now.settings[name])
            if not (isinstance(old, float) and isinstance(value, float))
        }

    def _as_stored(self, model: Model, but: Iterable[str] = ()) -> Model:
        """`model` under the stored settings, as far as their values were kept."""
        known = self._changed.keys() - self._reshaped_settings() - {*but, *LIMITS}
        given = given_settings(model)
        return model.parse(given | {name: self._changed[name] for name in known}) if known else model

    def _reshaped_settings(self) -> set[str]:
        """Changed lists and tables, whose stored values are not known."""
        return {name for name in self._changed if isinstance(self.stored.settings.get(name), list)}

    def _check_meaning(self) -> None:
        stored, now = self.stored, self._now
        if stored.model != now.model:
            raise StateError(f"{OTHER_SHAPE}: it is of {stored.model}, not {now.model}; put back the model")
        if stored.version > now.version:
            raise StateError(f"the stored state has version {stored.version}, and needs a newer {now.model}")
        before = now.meaning | self._changed | stored.meaning
        if differing := {name: before[name] for name, value in now.meaning.items() if before[name] != value}:
            raise self._refusal(OTHER_MEANING, differing)
        if stored.inputs != now.inputs:
            raise self._refusal(f"the stored state is of the inputs {stored.inputs}", self._changed)

    def _check_fields(self) -> None:
        same_counts = _layout(self._as_stored(self._model, but=COUNTS))
        untraceable = self._reshaped_settings() and self._from != self._between
        if untraceable or _own_fields(same_counts) != _own_fields(self._to):
            raise self._refusal(OTHER_SHAPE, {n: v for n, v in self._changed.items() if n not in COUNTS})
        reshaped = _copy_by_name(np.zeros(0, self._from), np.zeros(0, self._between))
        if reshaped and self.stored.version == self._now.version:
            raise StateError(f"{OTHER_SHAPE}: {', '.join(reshaped)} changed shape with no new state_version")

    def _refusal(self, why: str, settings: Mapping[str, Any]) -> StateError:
        outlined = self._reshaped_settings() - self.stored.meaning.keys()
        each = (f"`{name}`" + f" (it was {old!r})" * (name not in outlined) for name, old in settings.items())
        return StateError(f"{why}; put back {', '.join(each) or 'the model'}")


def _layout(model: Model) -> np.dtype:
    return layout_of(guarded_kernel(model).state)


def _lag_of(layout: np.dtype) -> int:
    return layout["lag_times"].shape[0] if "lag_times" in (layout.names or ()) else 0


def _own_fields(layout: np.dtype) -> dict[str, np.dtype]:
    """All but those of the guard and the fixed lag, which can start empty on a running key."""
    added = ("guard", *(LAG_FIELDS if _lag_of(layout) else ()))
    return {name: layout[name] for name in layout.names or () if name not in added}


def _copy_by_name(old: Array, new: Array, path: str = "") -> list[str]:
    """Copy each field that both have, at any depth. Returns those left out for their shape or type."""
    if old.shape == new.shape and old.dtype.names and new.dtype.names:
        shared = (name for name in new.dtype.names if name in old.dtype.names)
        return [each for name in shared for each in _copy_by_name(old[name], new[name], f"{path}.{name}")]
    if old.shape != new.shape or not np.can_cast(old.dtype, new.dtype, "same_kind"):
        return [f"state{path}"]
    new[...] = old
    return []
