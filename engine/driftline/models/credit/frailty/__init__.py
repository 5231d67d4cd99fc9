"""Defaults in a portfolio, driven by covariates and a hidden frailty (Duffie, Eckner, Horel and Saita 2009).

    defaults ~ Poisson(exposure·base_rate·exp(coefficients·covariates + F))
    F' = φ·F + N(0, spread²·(1 − φ²))

A row is a portfolio, a group of like firms or one firm, over one period. With `step` set, rows with
the same time share F, and their product is the firms' joint likelihood. Each row counts only its own
period's exposure: the printed likelihood is cumulative. F has mean 0, as `base_rate` would hide any other.
"""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from driftline.declare import (
    RESIDUAL,
    SURPRISE,
    Fitting,
    Free,
    Input,
    Kernel,
    Model,
    Output,
    Panel,
    Readings,
    Rule,
    Simulation,
    with_sd,
)
from driftline.declare.limits import restart_setting
from driftline.declare.matrices import Vector, as_vector
from driftline.declare.names import Names, check_names
from driftline.declare.smoothing import Smoother, Trace
from driftline.declare.target import Target
from driftline.families.lattice_smoothing import autoregressive, lattice_smoother
from driftline.filters.discrete import fixed_grid
from driftline.filters.gaussian.system import autoregression
from driftline.models.credit.frailty import step
from driftline.numerics.jit import Array
from driftline.settings import setting

REACH = 6.0  # spreads either side of 0 that the nodes cover
USUAL_SPREAD = 0.6  # where none is set, learning starts from this, and nodes and alerts keep to it


class Frailty(Model):
    name = "frailty"
    area = "Credit"
    summary = "A portfolio's default rate, from covariates and a hidden common frailty."
    examples = ({"covariates": ["stress"], "coefficients": [0.4]},)
    state_settings = ("step", "covariates")

    covariates: Names = setting([], "The names of inputs that move the default rate.")
    coefficients: Vector | None = setting(None, "What a unit of each adds to the log rate. Unset: 0.")
    base_rate: float | None = setting(
        None,
        "The median rate, with covariates at 0. Unset: learned.",
        "defaults per exposure",
        gt=0,
        le=1e50,
    )
    persistence: float = setting(0.9, "φ: the share of the frailty left after a step.", ge=0, le=0.999)
    spread: float | None = setting(
        None,
        "The frailty's standard deviation in the long run. Unset: learned from its moves.",
        ge=0.01,
        le=3,
    )
    restart_after: int = restart_setting(3)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_names("covariates", self.input_columns)
        self._coefficients()
        return self

    def _coefficients(self) -> Array:
        return as_vector("coefficients", self.coefficients, len(self.covariates))

    def _spread(self) -> float:
        return self.spread or USUAL_SPREAD

    def inputs(self) -> tuple[Input, ...]:
        return (
            Input("defaults", "How many defaulted in the period."),
            Input("exposure", "Firms at risk, times the steps that they were. Missing: the last, or 1."),
            *(
                Input(f"covariate_{i}", "A covariate. Missing: the last.", parts=(name,), is_covariate=True)
                for i, name in enumerate(self.covariates)
            ),
        )

    def outputs(self) -> tuple[Output, ...]:
        return (
            *with_sd("default_rate", "The intensity of default, at this row's covariates.", "per exposure"),
            *with_sd("frailty", "F: the log of the rate over what the covariates alone would give."),
            Output(
                "p_default", "The probability that a firm with these covariates defaults in the next step."
            ),
            *with_sd("forecast", "The next step's defaults, if exposure and covariates stay.", "defaults"),
            Output("spread", "The frailty's standard deviation in the long run, learned or given."),
            SURPRISE,
            RESIDUAL,
        )

    def targets(self) -> tuple[Target, ...]:
        return (Target("defaults", "forecast", floor=0),)

    def chart(self) -> list[Panel]:
        return [
            Panel("Defaults", ["defaults"], forecasts={"forecast": 1}),
            Panel("Default rate", estimates=["default_rate"]),
            Panel("Frailty", estimates=["frailty"], guides=[0]),
        ]

    def alerts(self) -> dict[str, Rule]:
        rate = ("default_rate",)
        return {
            "high_frailty": Rule(
                output="frailty",
                above=2 * self._spread(),
                clear=self._spread(),
                message="High frailty",
                include=rate,
            ),
            "excess_defaults": Rule(
                output="residual", above=3, clear=2, message="Excess defaults", include=rate
            ),
        }

    def refusals(self) -> dict[int, str]:
        needed = f"each covariate needs a first value: {', '.join(self.covariates)}"
        return step.REFUSALS | {step.NO_COVARIATE: needed}

    def warmup(self) -> int:
        return 12

    def kernel(self) -> Kernel:
        spacing = REACH * self._spread() / fixed_grid.MIDDLE
        frailty, added = fixed_grid.nodes(spacing), self._spread() ** 2 * (1 - self.persistence**2)
        constants = {
            "base_rate": self.base_rate or 0.0,
            "coefficients": np.append(np.zeros(step.COVARIATES), self._coefficients()),
            "persistence": self.persistence,
            "learns_spread": self.spread is None,
            "added": added,
            "spacing": spacing,
            "most_defaults": (fixed_grid.NARROWEST * spacing) ** -2,
            "start": fixed_grid.normal_masses(frailty, self._spread() ** 2),
            "frailty": frailty,
            "ratios": np.exp(frailty),
            "next_ratios": np.exp(self.persistence * frailty),
        }
        row = ("f8", (len(self.input_columns),))
        state = {
            "last": row,
            **dict.fromkeys(("seed_defaults", "seed_exposure", "base_rate"), "f8"),
            "periods": "i8",  # that the base rate rests on; 0 while it is seeded
            "wild": "i8",  # periods in a row with F at the edge
            "defaults": "f8",  # in this period's rows so far,
            "usual": "f8",  # and their mean if F were 0
            "added": "f8",  # F's variance in a step
            "information": "f8",  # on its log
            "predicted": ("f8", (2,)),  # F's mean and deviation before this period's rows
            "masses": fixed_grid.MASSES,
        }
        work = {"lattice": fixed_grid.WORKSPACE, "scores": fixed_grid.MASSES, "row": row}
        return Kernel(step.step, constants, state, work)

    def fitting(self, readings: Readings) -> Fitting:
        known = {name: values[np.isfinite(values)] for name, values in readings.items()}
        means, sds = (
            np.array([measure(known[name]) if len(known[name]) else 0.0 for name in self.covariates])
            for measure in (np.mean, np.std)
        )
        exposure = known["exposure"].mean() if known["exposure"].any() else 1.0
        rate = (known["defaults"].sum() + 0.5) / max(len(known["defaults"]), 1) / exposure
        effect = np.clip(means @ self._coefficients(), -step.LARGEST_EFFECT, step.LARGEST_EFFECT)
        free = [
            Free("base_rate", rate / math.exp(effect), within=(0, math.inf)),
            Free("persistence"),
            Free("spread", USUAL_SPREAD),
        ]
        if self.covariates:
            scale = 0.3 / (np.hypot(means, sds).max() or 1)
            free.append(Free("coefficients", self._coefficients(), scale=scale))
        return Fitting(free)

    def smoother(self) -> Smoother:
        c = self.kernel().constants

        def moves(trace: Trace) -> tuple[Array, Array]:
            centres, decays, variances = autoregressive(self.persistence, trace.spans)
            periods, learns = trace.states["periods"], (trace.states["usual"] > 0) & (self.base_rate is None)
            shifts = learns * (trace.states["masses"] @ c["frailty"]) / periods.clip(1, step.MEMORY)
            centres -= decays * shifts[:, None] / c["spacing"]
            added = trace.states["added"][:, None] / c["spacing"] ** 2
            return centres, np.where(periods[:, None], variances * added, np.inf)

        return lattice_smoother(moves, {"default_rate": c["ratios"]}, {"frailty": c["frailty"]})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """A thousand firms, with covariates that wander about 0 with deviation 1."""

        def wander(persistence: float) -> Array:
            moves = rng.standard_normal(steps)
            moves[1:] *= math.sqrt(1 - persistence**2)
            return autoregression(persistence, moves)

        covariates = {name: wander(0.8) for name in self.covariates}
        effect = sum(b * x for b, x in zip(self._coefficients(), covariates.values(), strict=True))
        rate = (self.base_rate or 0.01) * np.exp(effect + self._spread() * wander(self.persistence))
        exposure = np.full(steps, 1000.0)
        defaults = rng.poisson(np.minimum(rate * exposure, step.LARGEST / 2)).astype(float)
        return Simulation({"defaults": defaults, "exposure": exposure, **covariates}, {"default_rate": rate})
