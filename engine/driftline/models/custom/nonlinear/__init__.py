"""A state-space model written by the user as plain functions, under a choice of filters.

    x' = transition(x) + transition_sd(x)·N(0, I)        value = observation(x) + observation_sd(x)·N(0, I)

The initial mean and deviation describe the state at the first observation.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from driftline.declare import (
    RESIDUAL,
    Fitting,
    Free,
    Input,
    Kernel,
    Model,
    Output,
    Readings,
    Rule,
    Simulation,
)
from driftline.declare.chart import Panel, state_panels
from driftline.declare.clock import CLOCK
from driftline.declare.matrices import LARGEST_DIMENSION, Vector, as_vector, listed, numbered
from driftline.declare.model import SEED
from driftline.declare.rule import OUTLIER
from driftline.declare.smoothing import Smoother
from driftline.errors import ConfigError
from driftline.filters.discrete import adaptive_grid
from driftline.filters.gaussian import nonlinear_kalman
from driftline.filters.particle import guided, implicit, smc
from driftline.models.custom.nonlinear import laws, smoothing, steps
from driftline.models.custom.nonlinear.functions import load
from driftline.models.custom.nonlinear.system import System
from driftline.numerics.jit import Array
from driftline.settings import setting, suggest

PROPOSALS = {
    "bootstrap": steps.BOOTSTRAP,
    "particle_ekf": steps.KALMAN,
    "particle_ukf": steps.KALMAN,
    "implicit": steps.IMPLICIT,
}
PER_KEY = ("parameters", "initial_mean", "initial_sd")

PENDULUM = {
    "functions": "pendulum",
    "parameters": {"length": 1.0, "drag": 0.3, "gusts": 1.0, "blur": 0.1},
    "initial_mean": [1.0, 0.0],
    "initial_sd": 0.3,
}
LOGISTIC = {
    "functions": "logistic",
    "parameters": {"rho": 0.5, "nu": 5.0, "alpha": 2.0, "sigma": 1.0},
    "initial_mean": 0.0,
    "initial_sd": 1.0,
}


class Nonlinear(Model):
    name = "nonlinear"
    area = "Your own equations"
    summary = "Kalman, grid and particle filters for your own functions."
    code_settings = ("functions",)
    examples = (
        PENDULUM,
        LOGISTIC | {"filter": "grid", "nodes": 64},
        PENDULUM | {"filter": "bootstrap", "particles": 256, "step": "50ms"},
    )

    functions: Annotated[Any, PlainValidator(load)] = setting(
        ..., "A .py file with the model's functions, or the example `pendulum` or `logistic`."
    )
    parameters: dict[str, float] = setting({}, "Named numbers that the functions read as `p.NAME`.")
    initial_mean: Vector = setting(
        ..., "The state at the first observation.", min_length=1, max_length=LARGEST_DIMENSION
    )
    initial_sd: Vector = setting(..., "Its standard deviation: one number, or one for each state.")
    filter: Literal["ekf", "ukf", "grid", "bootstrap", "particle_ekf", "particle_ukf", "implicit"] = setting(
        "ukf", "The algorithm. The last four are particle filters."
    )
    nodes: int = setting(128, "How many points the grid has.", ge=32, le=4096)
    particles: int = setting(1024, "How many particles.", ge=4, le=65_536, multiple_of=4)
    resampling: smc.Resampling = smc.RESAMPLING
    seed: int = SEED

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self._initial_sd().min() < 0:
            raise ValueError("initial_sd: should not be negative")
        if self.filter == "grid" and len(self.initial_mean) > 1:
            raise ValueError(f"filter: the grid holds one state, not {len(self.initial_mean)}; try bootstrap")
        self._system()
        return self

    def _initial_sd(self) -> Array:
        n = len(self.initial_mean)
        return as_vector("initial_sd", self.initial_sd * (n if len(self.initial_sd) == 1 else 1), n)

    def _system(self) -> System:
        known, shape = self.functions.systems, (len(self.initial_mean), *sorted(self.parameters))
        if shape not in known:
            known[shape] = System(self.functions, self.initial_mean, self.parameters)
        system: System = known[shape]
        return system

    def for_key(self, parameters: Mapping[str, Any]) -> Self:
        """Only numbers may differ, and only within the shape that has already been tried and compiled."""
        for name in parameters.keys() - PER_KEY:
            raise ConfigError(f"params.{name}: one key can differ only in {', '.join(PER_KEY)}")
        own = parameters.get("parameters", {})
        if not isinstance(own, Mapping):
            raise ConfigError("params.parameters: should be a table of numbers")
        for name in own.keys() - self.parameters.keys():
            raise ConfigError(f"params.parameters.{name}: is unknown; {suggest(str(name), self.parameters)}")
        if len(listed(parameters.get("initial_mean", self.initial_mean))) != len(self.initial_mean):
            raise ConfigError(f"params.initial_mean: should have {len(self.initial_mean)} numbers")
        return super().for_key({**parameters, "parameters": self.parameters | dict(own)})

    def inputs(self) -> tuple[Input, ...]:
        about = "The reading. Several come as a list, or as value_1, value_2 and so on; any may be missing."
        return (Input("value", about, parts=self._per_reading("value{}")),)

    def outputs(self) -> tuple[Output, ...]:
        states = [f"state_{i + 1}" for i in range(len(self.initial_mean))]
        ess = Output("ess", "The effective number of particles.")
        return (
            Output("mean", "The mean of each state.", parts=tuple(states)),
            Output("sd", "Its standard deviation.", parts=tuple(f"{name}_sd" for name in states)),
            Output(
                "expected",
                "Each reading, as predicted before it came.",
                parts=self._per_reading("expected{}"),
            ),
            Output("expected_sd", "Its standard deviation.", parts=self._per_reading("expected{}_sd")),
            Output("surprise", "The furthest that a reading fell from `expected`.", "standard deviations"),
            RESIDUAL,
            *([ess] if self.filter in PROPOSALS else []),
        )

    def _per_reading(self, pattern: str) -> tuple[str, ...]:
        return numbered(pattern, self._system().readings)

    def chart(self) -> list[Panel]:
        return state_panels(self.input_columns, len(self.initial_mean), self._per_reading("expected{}"), 0)

    def alerts(self) -> dict[str, Rule]:
        return {"outlier": OUTLIER}

    def fitting(self, readings: Readings) -> Fitting | None:
        free = [Free(f"parameters.{name}", when="always") for name in self.parameters]
        return Fitting(free, exact=self.filter not in PROPOSALS) if free else None

    def kernel(self) -> Kernel:
        system, count = self._system(), self.particles
        n, m = system.states, system.readings
        constants = system.constants(self.parameters) | {
            "initial_mean": np.array(self.initial_mean),
            "initial_sd": self._initial_sd(),
            "sigma_points": self.filter.endswith("ukf"),
            "proposal": PROPOSALS.get(self.filter, 0),
        }
        state: dict[str, Any] = {"clock": CLOCK}
        work: dict[str, Any] = {"laws": laws.workspace(m)}
        if self.filter == "grid":
            state["grid"], work["grid"] = (
                adaptive_grid.layout(self.nodes),
                adaptive_grid.workspace(self.nodes),
            )
            return Kernel(steps.grid_step, constants, state, work)
        if self.filter in PROPOSALS:
            state |= {"cloud": smc.cloud(count), "points": ("f8", (count, n))}
            work |= dict.fromkeys(("weights", "scores"), ("f8", (count,))) | {
                "cloud": smc.workspace(count, self.resampling),
                "origins": ("f8", (count, n)),
                "normals": ("f4", (count * n,)),
                "guided": guided.workspace(n, m),
                "implicit": implicit.workspace(n),
            }
            return Kernel(steps.particle_step, constants, state, work)
        state |= {"mean": ("f8", (n,)), "cov": ("f8", (n, n))}
        work |= {"move": nonlinear_kalman.workspace(n, n), "reading": nonlinear_kalman.workspace(n, m)}
        return Kernel(steps.gaussian_step, constants, state, work)

    def smoother(self) -> Smoother:
        names = self.outputs()[0].parts
        if self.filter in ("ekf", "ukf"):
            return smoothing.for_gaussian(self.kernel(), names)
        if not self._system().is_noisy(self.initial_mean, self.parameters):
            why = "needs a transition_sd above 0 for every state"
            raise ConfigError(f"filter: to smooth, {self.filter} {why}; ukf and ekf do not")
        return (smoothing.for_grid if self.filter == "grid" else smoothing.for_particles)(
            self.kernel(), names
        )

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        start = rng.normal(self.initial_mean, self._initial_sd())
        states, values = self._system().simulate(start, self.parameters, steps, rng)
        truth = {f"state_{i + 1}": column for i, column in enumerate(states.T)}
        return Simulation(dict(zip(self.input_columns, values.T, strict=True)), truth)
