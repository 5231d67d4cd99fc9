"""Trend inflation and the output gap, joined by a Phillips curve (Manopimoke 2013, one country).

    inflation = trend + slope·(a₁·gap₋₁ + a₂·gap₋₂) + ε        trend' = trend + e
    100·ln gdp = potential + gap                               potential' = potential + growth + w
    gap' = φ₁·gap + φ₂·gap₋₁ + v                               corr(ε, v) = ρ

(a₁, a₂) = (φ₁ + φ₂, φ₂)/(1 − φ₁ − φ₂) sums all the gaps that were expected a quarter ago. The
printed (5.9) has that sum as a known intercept; it is hidden, so here it is part of the state.
The defaults are the paper's quarterly estimates for Hong Kong.
"""

import math
from dataclasses import replace
from datetime import timedelta
from typing import ClassVar, Self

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
from driftline.declare.matrices import Vector
from driftline.declare.rule import OUTLIER
from driftline.families import preset
from driftline.families.preset import SCORES, Preset
from driftline.filters.gaussian.system import Readout, System, is_stationary
from driftline.numerics.jit import Record
from driftline.settings import PositiveDuration

TREND, CYCLE, POTENTIAL, GAP, LAST_GAP = range(5)
RATE = "% a year"
QUARTER = timedelta(days=365.25 / 4)


class Inflation(Preset):
    name = "inflation"
    area = "Macro"
    summary = "Trend inflation and the output gap, from inflation and real GDP."
    pinned: ClassVar = {0: TREND, 1: POTENTIAL}
    logged: ClassVar = {1: 100}

    step: PositiveDuration | None = setting(
        QUARTER, "The time that one step stands for. Only a step's first readings are used."
    )
    phillips_slope: float = setting(
        0.379, "How much inflation an expected output gap brings.", ge=-100, le=100
    )
    growth: float = setting(0.976, "Growth of potential output in one step.", "%", ge=-100, le=100)
    gap_ar: Vector = setting([1.582, -0.687], "The output gap's two autoregressive coefficients.")
    trend_shock: float = setting(1.145, "Standard deviation of the trend's step.", RATE, ge=0, le=1e6)
    inflation_shock: float = setting(1.692, "That of inflation's passing noise.", RATE, gt=0, le=1e6)
    potential_shock: float = setting(1.28, "That of potential output's step.", "%", ge=0, le=1e6)
    gap_shock: float = setting(0.397, "That of the output gap's shock.", "%", gt=0, le=1e6)
    rho: float = setting(-0.743, "Correlation of inflation's noise with the gap's shock.", ge=-1, le=1)
    horizon: int = setting(1, "How far ahead `forecast` looks.", "steps", ge=1, le=1000)

    @model_validator(mode="after")
    def _check_gap(self) -> Self:
        if len(self.gap_ar) != 2 or not is_stationary(self.gap_ar):
            raise ValueError("gap_ar: should be two coefficients under which a gap closes, as [1.5, -0.6]")
        return self

    def inputs(self) -> tuple[Input, ...]:
        return (
            Input("inflation", "Inflation over the step, at an annual rate.", RATE),
            Input("gdp", "Real output, as a level in any unit. Any input may be missing.", positive=True),
            Input("cpi", "A price index, which gives `inflation` where that is missing.", positive=True),
        )

    def outputs(self) -> tuple[Output, ...]:
        return (
            Output("inflation", "As given, or from `cpi`.", RATE),
            *with_sd("trend", "Trend inflation: where inflation is expected to settle.", RATE),
            *with_sd("output_gap", "How far output is above its potential.", "%"),
            *with_sd("forecast", "Inflation `horizon` steps ahead.", RATE),
            *with_sd("growth_forecast", "The growth of output from now until then.", "%"),
            *SCORES,
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Inflation", estimates=["trend"], derived=["inflation"]),
            Panel("Output gap", estimates=["output_gap"], guides=[0]),
        ]

    def alerts(self) -> dict[str, Rule]:
        return {
            "outlier": OUTLIER,
            "high_trend": Rule(output="trend", above=5, clear=4, min_duration=2, message="High trend"),
            "deflation": Rule(output="trend", below=0, clear=1, min_duration=2, message="Trend deflation"),
        }

    def warmup(self) -> int:
        return 4

    def system(self) -> System:
        (first, second), f, h = self.gap_ar, np.zeros((5, 5)), np.zeros((2, 5))
        f[TREND, TREND] = f[POTENTIAL, POTENTIAL] = f[LAST_GAP, GAP] = 1
        f[GAP, GAP:] = first, second
        f[CYCLE, GAP:] = self.phillips_slope * np.array([first + second, second]) / (1 - first - second)
        h[0, [TREND, CYCLE]] = h[1, [POTENTIAL, GAP]] = 1
        q = np.diag([self.trend_shock, self.inflation_shock, self.potential_shock, self.gap_shock, 0]) ** 2
        q[CYCLE, GAP] = q[GAP, CYCLE] = self.rho * self.inflation_shock * self.gap_shock
        return System(f, h, q, np.zeros((2, 2)), drift=self.growth * np.eye(5)[POTENTIAL])

    def estimates(self) -> dict[str, Readout]:
        return {"trend": Readout(np.eye(5)[TREND]), "output_gap": Readout(np.eye(5)[GAP])}

    def forecasts(self) -> dict[str, Readout]:
        system = self.system()
        inflation, output = map(Readout, *system.ahead(self.horizon))
        return {"forecast": inflation, "growth_forecast": output._replace(row=output.row - system.h[1])}

    def kernel(self) -> Kernel:
        plain, annual = super().kernel(), 400 * QUARTER / (self.step or QUARTER)
        state = {**plain.state, "cpi": "f8", "since_cpi": "f8", "cpi_step": "i8"}
        return replace(plain, step=step, constants={**plain.constants, "annual": annual}, state=state)

    def fitting(self, readings: Readings) -> Fitting:
        free = [Free("trend_shock"), Free("inflation_shock")]
        if np.isnan(readings["gdp"]).all():  # the gap then cannot be told from noise
            return Fitting(free, fixed={"phillips_slope": 0.0})
        free += [Free("phillips_slope", 0.02, scale=0.05), Free("growth", scale=0.2), Free("rho", 0.0)]
        return Fitting([*free, Free("gap_ar", scale=0.05), Free("potential_shock"), Free("gap_shock")])

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        return self.simulate_from([2, 0, 460, 0, 0], ["trend", "output_gap"], steps, rng)


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """A step's first `cpi` gives the mean rate since the last one that was used."""
    steps, out.inflation = preset.begin(c, state, tick), reading.inflation
    if steps == clock.START:
        state.cpi = 0.0
    for _ in range(steps):
        preset.predict(c.f, c.q, c.drift, state, work)
    state.since_cpi += tick.dt
    if reading.cpi > 0 and (not state.cpi or state.clock.t > state.cpi_step):
        if state.cpi and math.isnan(reading.inflation):
            out.inflation = c.annual * (math.log(reading.cpi) - math.log(state.cpi)) / state.since_cpi
        state.cpi, state.since_cpi, state.cpi_step = reading.cpi, 0.0, state.clock.t
    preset.absorb(c, state, work, 0, out.inflation, out)
    preset.absorb(c, state, work, 1, c.logs[1] * math.log(reading.gdp), out)
    return preset.publish(c, state, tick, out)
