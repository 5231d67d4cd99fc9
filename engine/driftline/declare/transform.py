"""Filtering on a transformed scale, with bounds, and with bands on the original scale.

A model with an input `value` and outputs `forecast` and `forecast_sd` adopts this as follows. Its step,
its settings such as variances, and any lag work on the filter's scale, and know nothing of the transform.

    class Level(Transformed):  # last among the bases, or it hides their defaults
        state_settings = ("step", "transform")

        def outputs(self):
            return self.with_bands(...)

        def kernel(self):
            return self.transformed(with_lag(...))  # outermost

        def fitting(self, readings):
            values = self.on_filter_scale(readings["value"])

        def smoother(self):
            return self.restored(kalman_smoother(...))

        def simulate(self, steps, rng):
            self.check_simulable()

A model with `refusals` of its own adds them to `super().refusals()`.

An estimate is an output NAME in the unit "value" that has a NAME_sd. Estimates are mapped back, as medians,
and their deviations by the delta method. Every other output, such as a slope, stays on the filter's scale.
A band is ± the constant `band` deviations on the filter's scale, mapped back likewise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import transform_steps as steps
from driftline.declare.model import Kernel, Model, Output, record_of
from driftline.declare.smoothing import Smoother, Trace
from driftline.declare.transform_steps import forward, restore, stretch
from driftline.errors import ConfigError
from driftline.numerics.jit import Array
from driftline.settings import setting

BAND = 1.6449  # normal deviations either side, for 90%
KINDS = {None: steps.PLAIN, "log": steps.LOG, "count": steps.COUNT, "angle": steps.ANGLE, "rate": steps.RATE}
RATE = Output("rate", "The counter's rise per second; without times, per observation.", "value")


class Transformed(Model):
    """A model of one series that takes `transform`, `floor` and `ceiling`."""

    transform: Literal["log", "count", "angle", "rate"] | None = setting(
        None, "For values that vary in proportion, counts, directions, or a counter that may reset."
    )
    floor: float | None = setting(
        None, "The least possible value. For an angle, where a turn starts; unset: 0.", "value"
    )
    ceiling: float | None = setting(
        None, "The greatest possible value. For an angle, where a turn ends; unset: 360 on.", "value"
    )

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        floor, ceiling = self._bounds()
        if not floor < ceiling:
            raise ValueError(f"ceiling: should be above the floor, {floor:g}")
        return self

    def _bounds(self) -> tuple[float, float]:
        floor = (0.0 if self.transform else -math.inf) if self.floor is None else self.floor
        if self.transform == "angle":
            return floor, floor + 360 if self.ceiling is None else self.ceiling
        ceiling = math.inf if self.ceiling is None else self.ceiling
        return (max(floor, 0.0) if self.transform else floor), ceiling

    def _is_plain(self) -> bool:
        return self.transform is None and self.floor is None and self.ceiling is None

    def with_bands(self, *outputs: Output) -> tuple[Output, ...]:
        """These, and the forecast's band. Unless all is plain, no band is symmetric, so each has outputs."""
        ends = (
            Output(f"{name}_{end}", f"The {side} end of the 90% band of `{name}`.", "value")
            for name in (["forecast"] if self._is_plain() else _estimates(outputs))
            for end, side in (("lo", "lower"), ("hi", "upper"))
        )
        return (*outputs, *ends, *[RATE] * (self.transform == "rate"))

    def transformed(self, inner: Kernel) -> Kernel:
        constants = {**inner.constants, "band": BAND}
        if self._is_plain():
            return replace(inner, step=steps.with_band(inner.step), constants=constants)
        place, names = self.output_columns.index, _estimates(self.outputs())
        constants["transform"] = KINDS[self.transform]
        constants["floor"], constants["ceiling"] = self._bounds()
        constants["estimates"] = [[place(name + end) for end in ("", "_sd", "_lo", "_hi")] for name in names]
        step, state = inner.step, dict(inner.state)
        if self.transform == "angle":
            constants["direction"] = place("forecast" if getattr(self, "horizon", 1) == 1 else names[0])
            step, state["transform"] = steps.with_unwrapping(step), steps.MEMORY
        elif self.transform == "rate":
            step, state["transform"] = steps.with_differencing(step), steps.MEMORY
        work = {**inner.work, "transformed": record_of(self.inputs())}
        return Kernel(steps.with_mapping(step), constants, state, work)

    def refusals(self) -> dict[int, str]:
        return {
            steps.NOT_POSITIVE: "value: should be above 0 for `transform` log; `count` can take zeros",
            steps.BELOW_FLOOR: "value: is below `floor`, which for a count is at least 0",
            steps.ABOVE_CEILING: "value: is above `ceiling`",
        }

    def on_filter_scale(self, values: Array) -> Array:
        """Near enough for a fit's starting values: a counter's readings are taken to be a step apart."""
        floor, ceiling = self._bounds()
        if self.transform == "angle":
            unwrapped, known = values.copy(), np.isfinite(values)
            unwrapped[known] = np.unwrap(values[known], period=ceiling - floor)
            return unwrapped
        if self.transform == "rate":
            values = np.diff(values, prepend=np.nan) / (self.step.total_seconds() if self.step else 1)
        taken = (floor <= values) & (values <= ceiling) & ((values > 0) | (self.transform != "log"))
        return np.asarray(forward(KINDS[self.transform], np.where(taken, values, np.nan)))

    def restored(self, inner: Smoother) -> Smoother:
        """`inner` sees the trace's estimates on the filter's scale, and its own are mapped back."""
        if self._is_plain():
            return inner
        if self.transform == "angle":
            raise ConfigError(f"{self.name} cannot smooth an angle over a whole series; use `lag`")
        kind, bounds = KINDS[self.transform], self._bounds()
        live = _estimates(self.outputs())
        smoothed = [name for name in live if name in inner.columns]

        def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
            outputs = dict(trace.outputs)
            for name in live:
                outputs[f"{name}_sd"] = outputs[f"{name}_sd"] / stretch(kind, outputs[name])
                outputs[name] = forward(kind, outputs[name])
            readings = trace.readings | {"value": outputs.get("rate", forward(kind, trace.readings["value"]))}
            found, later = inner.back(replace(trace, outputs=outputs, readings=readings), later)
            columns = dict(zip(inner.columns, found, strict=True))
            for name in smoothed:
                z, sd = columns[name], columns[f"{name}_sd"]
                for end, deviations in (("", 0.0), ("_lo", -BAND), ("_hi", BAND)):
                    columns[name + end] = restore(kind, *bounds, z + deviations * sd if end else z)
                columns[f"{name}_sd"] = sd * stretch(kind, columns[name])
            return [*columns.values(), *(outputs[name] for name in rate)], later

        rate = ["rate"] * (self.transform == "rate")
        ends = [name + end for name in smoothed for end in ("_lo", "_hi")]
        return Smoother([*inner.columns, *ends, *rate], back)

    def check_simulable(self) -> None:
        if not self._is_plain():
            raise ConfigError(f"{self.name} simulates plain values: unset `transform`, `floor` and `ceiling`")


def _estimates(outputs: Sequence[Output]) -> list[str]:
    names = {each.name for each in outputs}
    return [each.name for each in outputs if each.unit == "value" and f"{each.name}_sd" in names]
