"""A state-space model written by the user as plain functions, under a choice of filters.

    x' = transition(x) + transition_sd(x)·N(0, I)        value = observation(x) + observation_sd(x)·N(0, I)

The initial mean and deviation describe the state at the first observation.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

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
from driftline.declare.covariates import with_covariate_input, with_held_covariates
from driftline.declare.matrices import LARGEST_DIMENSION, Vector, as_vector, listed, numbered
from driftline.declare.model import SEED, learned_outputs
from driftline.declare.names import Names, check_names
from driftline.declare.rule import OUTLIER
from driftline.declare.smoothing import Learned, Smoother
from driftline.declare.target import Target, targets_of
from driftline.errors import ConfigError
from driftline.filters.discrete import adaptive_grid
from driftline.filters.gaussian import nonlinear_kalman
from driftline.filters.particle import guided, implicit, smc
from driftline.learning import liu_west, spread_floors
from driftline.learning.parameters import table_of
from driftline.models.custom.nonlinear import laws, particles, regressions, smoothing, steps
from driftline.models.custom.nonlinear.covariates import smoother_by_stretches, with_covariates_in_p
from driftline.models.custom.nonlinear.functions import load
from driftline.models.custom.nonlinear.structure import Structure, find_structure
from driftline.models.custom.nonlinear.system import System
from driftline.numerics.jit import Array
from driftline.settings import setting, suggest

PROPOSALS = {
    "bootstrap": particles.BOOTSTRAP,
    "particle_ekf": particles.KALMAN,
    "particle_ukf": particles.KALMAN,
    "implicit": particles.IMPLICIT,
}
Range = Annotated[list[float], Field(min_length=2, max_length=2)]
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
        LOGISTIC | {"learn": {"rho": [-1, 1]}, "particles": 256},
        LOGISTIC | {"learning": "storvik", "learn": {"rho": [-1, 1], "sigma": [0.1, 5]}, "particles": 256},
    )
    state_settings = ("names_in_learn", "ranges_and_starts_in_learn")

    functions: Annotated[Any, PlainValidator(load)] = setting(
        ..., "A .py file with the model's functions, or the example `pendulum` or `logistic`."
    )
    parameters: dict[str, float] = setting({}, "Named numbers that the functions read as `p.NAME`.")
    covariates: Names = setting(
        [], "Further inputs, which they read likewise. A missing one keeps its last value."
    )
    initial_mean: Vector = setting(
        ..., "The state at the first observation.", min_length=1, max_length=LARGEST_DIMENSION
    )
    initial_sd: Vector = setting(..., "Its standard deviation: one number, or one for each state.")
    filter: Literal["ekf", "ukf", "grid", "bootstrap", "particle_ekf", "particle_ukf", "implicit"] = setting(
        "ukf", "The algorithm. The last four are particle filters."
    )
    learning: Literal["none", "liu_west", "storvik"] = setting(
        "none",
        "For `learn`, which makes the defaults `liu_west`, `bootstrap` and 2,048 particles.",
    )
    learn: dict[str, Range] = setting({}, "The parameters to learn on line, each with its range [low, high].")
    memory: int = setting(1000, "How long `storvik` remembers.", "observations", ge=100, le=10**9)
    nodes: int = setting(128, "How many points the grid has.", ge=32, le=4096)
    particles: int = setting(1024, "How many particles.", ge=4, le=65_536, multiple_of=4)
    resampling: smc.Resampling = smc.RESAMPLING
    seed: int = SEED

    @model_validator(mode="before")
    @classmethod
    def _defaults_for_learning(cls, given: Any) -> Any:
        learns = isinstance(given, Mapping) and given.get("learn") and given.get("learning") != "none"
        return (
            {"learning": "liu_west", "filter": "bootstrap", "particles": 2048, **given} if learns else given
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self._initial_sd().min() < 0:
            raise ValueError("initial_sd: should not be negative")
        if self.filter == "grid" and len(self.initial_mean) > 1:
            raise ValueError(f"filter: the grid holds one state, not {len(self.initial_mean)}; try bootstrap")
        check_names("covariates", [*self.parameters, *self.covariates] if self.covariates else [])
        check_names("covariates", ["covariates", *self.input_columns])
        if self.learning != "none":
            self._check_learning()
        return self

    def _check_learning(self) -> None:
        if not self.learn:
            raise ValueError("learn: should name parameters and their ranges, as in { phi = [0, 1] }")
        if self.filter not in PROPOSALS:
            raise ValueError(f"filter: {self.learning} needs particles; choose from: {', '.join(PROPOSALS)}")
        for name, (low, high) in self.learn.items():
            if name not in self.parameters:
                raise ValueError(
                    f"learn.{name}: needs a start in `parameters`; {suggest(name, self.parameters)}"
                )
            if not (low <= self.parameters[name] <= high and low < high):
                raise ValueError(
                    f"learn.{name}: should be a range around its start, {self.parameters[name]:g}"
                )
        check_names("learn", self.output_columns)
        if self.learning == "storvik":
            self._structure  # noqa: B018

    @functools.cached_property
    def _structure(self) -> Structure:
        return find_structure(
            self._system(), self.learn, self.parameters, np.array(self.initial_mean), self._initial_sd()
        )

    @property
    def names_in_learn(self) -> list[str]:
        return list(self.learn) if self.learning != "none" else []

    @property
    def ranges_and_starts_in_learn(self) -> list[list[float]]:
        """Storvik's statistics are measured from these."""
        return [
            [*self.learn[name], self.parameters[name]] for name in self.learn if self.learning == "storvik"
        ]

    def _initial_sd(self) -> Array:
        n = len(self.initial_mean)
        return as_vector("initial_sd", self.initial_sd * (n if len(self.initial_sd) == 1 else 1), n)

    def _system(self) -> System:
        known, shape = (
            self.functions.systems,
            (len(self.initial_mean), tuple(self.covariates), *sorted(self.parameters)),
        )
        if shape not in known:
            known[shape] = System(self.functions, self.initial_mean, self.parameters, self.covariates)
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
        return with_covariate_input(
            self.covariates, Input("value", about, parts=self._per_reading("value{}"))
        )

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
            *learned_outputs(self.names_in_learn),
        )

    def _per_reading(self, pattern: str) -> tuple[str, ...]:
        return numbered(pattern, self._system().readings)

    def targets(self) -> tuple[Target, ...]:
        return targets_of(self._per_reading("value{}"), self._per_reading("expected{}"), ahead=False)

    def chart(self) -> list[Panel]:
        return state_panels(
            self.inputs()[0].columns, len(self.initial_mean), self._per_reading("expected{}"), 0
        )

    def alerts(self) -> dict[str, Rule]:
        return {"outlier": OUTLIER}

    def fitting(self, readings: Readings) -> Fitting | None:
        free = [Free(f"parameters.{name}", when="always") for name in self.parameters]
        fixed = {"learning": "none"} if self.learn else {}
        return Fitting(free, fixed, exact=self.filter not in PROPOSALS) if free else None

    def kernel(self) -> Kernel:
        live = with_covariates_in_p(self._filter(), self._system().covariate_places)
        return with_held_covariates(live, self.inputs())

    def _filter(self) -> Kernel:
        system, count = self._system(), self.particles
        n, m = system.states, system.readings
        learned = self.names_in_learn
        constants = system.constants(self.parameters) | {
            "initial_mean": np.array(self.initial_mean),
            "initial_sd": self._initial_sd(),
            "sigma_points": self.filter.endswith("ukf"),
            "proposal": PROPOSALS.get(self.filter, 0),
            "learning": self.learning != "none",
            "learned": np.array([system.names.index(name) for name in learned] or [0]),
        }
        state: dict[str, Any] = {"clock": CLOCK}
        work: dict[str, Any] = {
            "laws": laws.workspace(m, system.padded, (len(learned), count) if learned else (1, 1))
        }
        if self.filter == "grid":
            state["grid"], work["grid"] = (
                adaptive_grid.layout(self.nodes),
                adaptive_grid.workspace(self.nodes),
            )
            return Kernel(steps.grid_step, constants, state, work)
        if self.filter in PROPOSALS:
            state |= {"cloud": smc.cloud(count), "points": ("f8", (count, n))}
            work |= dict.fromkeys(("origins", "before"), ("f8", (count, n))) | {
                "cloud": smc.workspace(count, self.resampling),
                "weights": ("f8", (count,)),
                "normals": ("f4", (count * n,)),
                "guided": guided.workspace(n, m),
                "implicit": implicit.workspace(n),
            }
            return self._with_learner(Kernel(particles.FIXED, constants, state, work))
        state |= {"mean": ("f8", (n,)), "cov": ("f8", (n, n))}
        work |= {"move": nonlinear_kalman.workspace(n, n), "reading": nonlinear_kalman.workspace(n, m)}
        return Kernel(steps.gaussian_step, constants, state, work)

    def _with_learner(self, fixed: Kernel) -> Kernel:
        if self.learning == "none":
            return fixed
        table, k, n = (
            table_of(spread_floors.ranged(self.parameters[name], *self.learn[name]) for name in self.learn),
            len(self.learn),
            self.particles,
        )
        if self.learning == "storvik":
            table["value"] = [self.parameters[name] for name in self.learn]
            tabled = replace(fixed, constants={**fixed.constants, "table": table})
            return regressions.with_storvik(tabled, self._structure, self.memory, n)
        state, work = spread_floors.state_fields(k, n), liu_west.workspace(k, n)
        return Kernel(
            particles.LIU_WEST,
            {**fixed.constants, "table": table},
            {**fixed.state, **state},
            {**fixed.work, **work},
        )

    def smoother(self) -> Smoother | Learned:
        if self.learning != "none":
            return Learned(self.names_in_learn, {"learning": "none"}, "parameters")
        if self.filter in ("ekf", "ukf"):
            make = smoothing.for_gaussian
        elif not self._system().is_noisy(self.initial_mean, self.parameters):
            why = "needs a transition_sd above 0 for every state"
            raise ConfigError(f"filter: to smooth, {self.filter} {why}; ukf and ekf do not")
        else:
            make = smoothing.for_grid if self.filter == "grid" else smoothing.for_particles
        named = functools.partial(make, names=self.outputs()[0].parts)
        return smoother_by_stretches(named, self._filter(), self._system().covariate_places)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        start = rng.normal(self.initial_mean, self._initial_sd())
        states, values = self._system().simulate(start, self.parameters, steps, rng)
        truth = {f"state_{i + 1}": column for i, column in enumerate(states.T)}
        return Simulation(dict(zip(self.input_columns, values.T, strict=True)), truth)
