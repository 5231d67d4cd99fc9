"""The nearly constant velocity model (Bar-Shalom, Li and Kirubarajan 2001), on each of up to three axes.

    d position = velocity·dt        d velocity = acceleration_sd·dW        reading = position + N(0, noise²)

Time is in seconds. This is the exact Kalman filter from a diffuse start. Whatever is not given of the two
deviations is learned by a bank of such filters, as in `level`; the axes share both.
"""

import math
from collections.abc import Sequence
from datetime import timedelta
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from driftline.declare import RESIDUAL, SURPRISE, Input, Kernel, Model, Output, Panel, Rule, Simulation
from driftline.declare.fitting import Fitting, Free, Readings, change_variance
from driftline.declare.limits import outlier_setting, restart_setting, stuck_setting
from driftline.declare.rule import OUTLIER
from driftline.declare.smoothing import Learned, Smoother, Trace, kalman_smoother, with_sds
from driftline.declare.target import Target, targets_of
from driftline.filters.gaussian import kalman
from driftline.filters.gaussian.system import System
from driftline.guards import calm
from driftline.guards.flat_line import with_flat_line
from driftline.models.general.track import step
from driftline.numerics.jit import Array
from driftline.numerics.layout import layout_of
from driftline.settings import PositiveDuration, setting

AXES = ("x", "y", "z")
# (acceleration_sd/noise)², per second cubed: wide enough for readings a millisecond or a week apart.
RATIOS = 10 ** (np.arange(-66, 28) / 3)
LEARNING_LIMIT = 6.0


def _estimate(name: str, description: str, unit: str, pattern: str) -> tuple[Output, Output]:
    parts = tuple(map(pattern.format, AXES))
    sds = tuple(f"{part}_sd" for part in parts)
    return Output(name, description, unit, parts), Output(f"{name}_sd", "Its standard deviation.", unit, sds)


class Track(Model):
    name = "track"
    area = "General"
    summary = "Position and velocity in one to three dimensions, from readings at any times."
    examples = ({}, {"acceleration_sd": 0.2, "noise_sd": 3.0})
    state_settings = ("step", "sd_given")

    step: PositiveDuration = setting(
        timedelta(seconds=1), "The unit of `horizon`, and the time between readings that have no times."
    )
    acceleration_sd: float | None = setting(
        None, "Of the velocity's change in one second. Unset: learned.", "length/s", ge=1e-100, le=1e100
    )
    noise_sd: float | None = setting(
        None,
        "Of a reading with no `accuracy`. Unset: the last one, or learned.",
        "length",
        ge=1e-100,
        le=1e100,
    )
    horizon: float = setting(1, "How far ahead `forecast` looks.", "steps", gt=0, le=1e9)
    stuck_after: int | None = stuck_setting(4)
    outlier_limit: Annotated[float | None, outlier_setting(None)] = Field(
        None, description="A lone reading further from its forecast is set aside. Unset: 6 while learning."
    )
    restart_after: int | None = restart_setting(5)

    @property
    def sd_given(self) -> str | None:
        """The deviation that fixes the bank's scale. With none, the bank is in units of the noise."""
        return "noise_sd" if self.noise_sd else "acceleration_sd" if self.acceleration_sd else None

    def _unknown(self) -> list[str]:
        return [name for name in ("acceleration_sd", "noise_sd") if getattr(self, name) is None]

    def inputs(self) -> tuple[Input, ...]:
        return (
            *(Input(axis, "The position on this axis, if it was read.", "length") for axis in AXES),
            Input(
                "accuracy", "The standard deviation of this reading on each axis.", "length", positive=True
            ),
        )

    def outputs(self) -> tuple[Output, ...]:
        return (
            *_estimate("position", "The position now.", "length", "{}"),
            *_estimate("velocity", "The velocity now.", "length/s", "velocity_{}"),
            Output("speed", "The length of that velocity.", "length/s"),
            *_estimate("forecast", "The reading `horizon` steps ahead.", "length", "forecast_{}"),
            SURPRISE,
            RESIDUAL,
            Output("acceleration_sd", "As given or learned.", "length/s"),
            Output("noise_sd", "That of the last reading: its `accuracy`, or as given or learned.", "length"),
        )

    def chart(self) -> list[Panel]:
        axes = [Panel(axis, [axis], [axis], {f"forecast_{axis}": self.horizon * self.step}) for axis in AXES]
        return [*axes, Panel("Velocity", estimates=[f"velocity_{axis}" for axis in AXES])]

    def targets(self) -> tuple[Target, ...]:
        """The position itself, since readings may come far more often than once a step."""
        return targets_of(AXES, AXES, ahead=False)

    def alerts(self) -> dict[str, Rule]:
        return {"outlier": OUTLIER}

    def _grid(self) -> tuple[Array, Array]:
        """The variances of the noise and of the acceleration, for each filter."""
        r = (self.noise_sd or 1.0) ** 2
        if self.acceleration_sd is None:
            return np.full_like(RATIOS, r), r * RATIOS
        q = self.acceleration_sd**2
        return (np.array([r]), np.array([q])) if self.noise_sd else (q / RATIOS, np.full_like(RATIOS, q))

    def kernel(self) -> Kernel:
        r, q = self._grid()
        constants = {
            "r": r,
            "q": q,
            "h": np.array([1.0, 0.0]),
            "seconds": self.step.total_seconds(),
            "horizon": float(self.horizon),
            "scale_known": bool(self.sd_given),
            "noise_given": bool(self.noise_sd),
            "outlier_limit": self.outlier_limit or (LEARNING_LIMIT if self._unknown() else math.inf),
        }
        by_axis, by_filter = ("f8", (len(AXES),)), ("f8", r.shape)
        state = {
            "mean": ("f8", (len(AXES), len(r), 2)),
            "cov": ("f8", (len(AXES), len(r), 2, 2)),
            "bank": layout_of({"squares": by_filter, "log_variances": by_filter, "dof": "f8"}),
            "known": ("i8", (len(AXES),)),  # how many of the position and the velocity
            "waited": by_axis,  # seconds since the position became known, until the velocity does
            "last": by_axis,
            "unit": "f8",  # the variance in which filters work, once it is known
            "noise": "f8",  # the square of the `accuracy` in force; 0 for none
            "repeats": "i8",
            "wild": "i8",
            "calm": calm.CALM,
        }
        work = {"kalman": kalman.workspace(2), "f": ("f8", (2, 2)), "q": ("f8", (2, 2))}
        work |= dict.fromkeys(("weights", "scales", "r", "squares", "log_variances"), by_filter)
        live = Kernel(step.step, constants, state, work)
        return live if self.sd_given else with_flat_line(live, self)

    def fitting(self, readings: Readings) -> Fitting:
        # A second difference has the variance 6·noise² + ⅔·acceleration_sd²·seconds³.
        bend = math.sqrt(change_variance(np.concatenate([np.diff(readings[axis]) for axis in AXES])))
        free = [Free("acceleration_sd", bend / self.step.total_seconds() ** 1.5)]
        stated = readings["accuracy"][np.isfinite(readings["accuracy"])]
        if len(stated):
            return Fitting(free, fixed={"noise_sd": self.noise_sd or float(np.median(stated))})
        return Fitting([*free, Free("noise_sd", bend / 3)])

    def smoother(self) -> Smoother | Learned:
        if self._unknown():
            return Learned(self._unknown(), {"outlier_limit": self.outlier_limit or LEARNING_LIMIT})
        axes = [self._axis_smoother(i) for i in range(len(AXES))]

        def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
            columns, earlier = [], []
            for i, axis in enumerate(axes):
                # An axis has no past before its first reading, and needs a second at another time.
                known, after = trace.states["known"][:, i], later and later[i]
                is_found = known[-1] == step.BOTH or after is not None
                found, carried = axis.back(trace, after)
                columns += [np.where(is_found & (known > 0), each, np.nan) for each in found]
                earlier.append(carried if is_found else None)
            return columns, earlier

        return Smoother(with_sds([name for axis in AXES for name in (axis, f"velocity_{axis}")]), back)

    def _axis_smoother(self, i: int) -> Smoother:
        seconds, q = self.step.total_seconds(), (self.acceleration_sd or 0.0) ** 2

        def moments(trace: Trace) -> tuple[Array, Array]:
            """The velocity that the filter leaves diffuse gets a vague variance."""
            means, covs = trace.states["mean"][:, i, 0], trace.states["cov"][:, i, 0].copy()
            early = trace.states["known"][:, i] < step.BOTH
            waited = trace.states["waited"][early, i]
            span = waited + trace.spans[early] * seconds
            span[span == 0] = seconds
            vague = kalman.VAGUE * (covs[early, 0, 0] / span**2 + q * span)
            carried = np.column_stack([waited, np.ones_like(waited)])
            covs[early] += np.einsum("t,ti,tj->tij", vague, carried, carried)
            return means, covs

        rows = {"position": [1, 0], "velocity": [0, 1]}
        drift, diffusion = seconds * np.eye(2, k=1), seconds * np.diag([0, q])
        return kalman_smoother(drift, diffusion, rows, continuous=True, moments=moments)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        t, noise = self.step.total_seconds(), self.noise_sd or 3.0
        q = (self.acceleration_sd or 0.1 * noise / t**1.5) ** 2 * np.array(
            [[t**3 / 3, t**2 / 2], [t**2 / 2, t]]
        )
        system = System(np.array([[1, t], [0, 1]]), np.eye(1, 2), q, np.array([[noise**2]]))
        readings: dict[str, Array] = {}
        truth: dict[str, Array] = {}
        for axis in AXES:
            states, values = system.simulate(0.0, steps, rng)
            readings[axis] = values[:, 0]
            truth |= {axis: states[:, 0], f"velocity_{axis}": states[:, 1]}
        return Simulation(readings, truth)
