"""A consumer who can attend to wealth only so closely (Luo, Nie and Young 2013, after Sims 2003).

    wealth' = R·wealth − consumption + N(0, ω²)        signal = wealth + ξ

A capacity of κ nats a step fixes the settled gain, θ = 1 − exp(−2κ), and with it the noise:
var ξ = ω²/(θ·(1/(1 − θ) − R²)). A consumer who also doubts the model, by Σ, plans to spend

    ((R − 1)·estimate − Σ·bliss)/(1 − Σ)

Doubt changes that plan and not the gain. The constant that the printed (4.21) drops is kept.
"""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from driftline.declare import (
    Fitting,
    Free,
    Input,
    Kernel,
    Output,
    Panel,
    Readings,
    Rule,
    Simulation,
    Tick,
    clock,
    kernel,
    setting,
    with_sd,
)
from driftline.declare.fitting import change_variance
from driftline.families import preset
from driftline.families.preset import SCORES, UnknownScale
from driftline.filters.gaussian.system import Readout, System
from driftline.numerics.jit import Record


class Inattention(UnknownScale):
    name = "inattention"
    area = "Macro"
    summary = "Wealth as an inattentive consumer sees it, and the spending that follows."

    attention: float = setting(0.5, "θ: the weight of each new signal.", gt=0, lt=1)
    interest: float = setting(0.04, "R − 1: the return on wealth in one step.", "fraction", gt=0, le=1)
    shock_sd: float | None = setting(
        None, "ω: standard deviation of wealth's shock. Unset: learned.", "signal", ge=1e-100, le=1e100
    )
    doubt: float = setting(0.0, "Σ: the consumer's fear that the model is wrong.", ge=0, lt=1)
    bliss: float = setting(0.0, "The consumption that would satisfy. It matters only with doubt.", "signal")

    @model_validator(mode="after")
    def _check_stability(self) -> Self:
        if self.attention <= (least := 1 - (1 + self.interest) ** -2):
            raise ValueError(f"attention: should be above {least:.4g}, or interest outgrows what is noticed")
        if self.doubt >= (most := 1 / (1 + self.interest)):
            raise ValueError(f"doubt: should be below {most:.4g} at this interest")
        return self

    def inputs(self) -> tuple[Input, ...]:
        return (
            Input("signal", "A noisy reading of wealth, with income to come included."),
            Input("consumption", "What was spent after that reading. Missing: as planned.", "signal"),
        )

    def outputs(self) -> tuple[Output, ...]:
        return (
            *with_sd("wealth", "Wealth as the consumer sees it.", "signal"),
            *with_sd("forecast", "The next signal.", "signal"),
            Output("planned_consumption", "What the consumer would spend now.", "signal"),
            Output("worst_drift", "The change in wealth, each step, that doubt guards against.", "signal"),
            *SCORES,
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Wealth", ["signal"], ["wealth"]),
            Panel("Consumption", ["consumption"], ["planned_consumption"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        return {"outlier": Rule(output="surprise", above=4, clear=3, message="Outlier", include=("wealth",))}

    def _noise(self) -> float:
        """var ξ over ω²."""
        return 1 / (self.attention * (1 / (1 - self.attention) - (1 + self.interest) ** 2))

    def _plan(self) -> tuple[float, float]:
        """Consumption's slope in the estimate, and its intercept."""
        return self.interest / (1 - self.doubt), -self.doubt * self.bliss / (1 - self.doubt)

    def kernel(self) -> Kernel:
        one, shock, (slope, intercept) = np.ones(1), (self.shock_sd or 1.0) ** 2, self._plan()
        system = System(*(np.array([[x]]) for x in (1 + self.interest, 1.0, shock, shock * self._noise())))
        readouts = {
            "wealth": Readout(one),
            "forecast": next(map(Readout, *system.ahead(1))),
            "planned_consumption": Readout(slope * one, intercept),
            "worst_drift": Readout(self.doubt * slope * one, intercept),
        }
        constants, state, work = preset.kernel_of(self, system, readouts, {0: 0})
        plan = {"slope": slope, "intercept": intercept}
        return self._guarded(Kernel(step, constants | plan, state | {"spent": "f8"}, work))

    def fitting(self, readings: Readings) -> Fitting:
        shock = math.sqrt(change_variance(readings["signal"]) / (1 + 2 * self._noise()))
        least = 1 - (1 + self.interest) ** -2
        return Fitting([Free("attention", within=(least, 1)), Free("shock_sd", shock)])

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        sd, (slope, intercept), rows = self.shock_sd or 1.0, self._plan(), []
        wealth = expected = 100 * sd
        for shock, noise in rng.normal(0, [sd, sd * math.sqrt(self._noise())], (steps, 2)).tolist():
            estimate = expected + self.attention * (wealth + noise - expected)
            spent = slope * estimate + intercept
            rows.append((wealth + noise, spent, wealth))
            wealth = (1 + self.interest) * wealth - spent + shock
            expected = (1 + self.interest) * estimate - spent
        signal, consumption, truth = np.array(rows).T
        return Simulation({"signal": signal, "consumption": consumption}, {"wealth": truth})


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """Spending is known, so it moves the mean and not the variance. NaN in `spent` means as planned."""
    steps = preset.begin(c, state, tick)
    if steps == clock.START:
        state.spent = math.nan
    for _ in range(steps):
        spent, state.spent = _spending(c, state), math.nan
        preset.predict(c.f, c.q, c.drift, state, work)
        state.mean[0] -= spent
    preset.absorb(c, state, work, 0, reading.signal, out)
    if not math.isnan(reading.consumption):
        state.spent = reading.consumption
    status = preset.publish(c, state, tick, out)
    out.forecast -= _spending(c, state)
    return status


@kernel
def _spending(c: Record, state: Record) -> float:
    return float(c.slope * state.mean[0] + c.intercept if math.isnan(state.spent) else state.spent)
