"""Any numeric feed, with no settings: a blend of simple filters, and an alert on what is new to a key."""

import math
from datetime import timedelta
from typing import Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, SURPRISE, Input, Kernel, Output, Panel, Rule, Simulation, setting
from driftline.declare.covariates import covariates_setting, with_covariate_input, with_held_covariates
from driftline.declare.local_time import LocalClock
from driftline.declare.names import Names, check_names
from driftline.declare.transform import BAND
from driftline.filters.gaussian.system import autoregression
from driftline.guards.monitor import MONITOR
from driftline.learning.spacing import SIMULATED_SPACING
from driftline.models.general.metric import incidents, novelty, scales, timing, values, view
from driftline.models.general.metric.scales import VIEWS
from driftline.models.general.metric.step import UNTIMED, step
from driftline.models.general.metric.timing import DAY, WEEK, YEAR
from driftline.numerics.layout import layout_of
from driftline.settings import PositiveDuration, Span


class Metric(LocalClock):
    name = "metric"
    area = "General"
    summary = "Any numeric feed: forecasts, and an alert on what is unlike anything that a key normally does."
    examples = ({"step": "1h"}, {})
    state_settings = ("step", "period", "covariates")

    step: PositiveDuration | None = setting(None, "The time between readings. Unset: learned for each key.")
    sensitivity: float = setting(
        0.1, "About how many false alerts a key may raise.", "a day", ge=1e-4, le=100
    )
    period: Span | None = setting(
        None, "The cycle, in steps or as a duration. Unset: a day and a week; a week and a year; or a year."
    )
    floor: float | None = setting(
        None, "The least possible value. Unset: 0, until a reading is below it.", "value"
    )
    ceiling: float | None = setting(None, "The greatest possible value.", "value")
    covariates: Names = covariates_setting()

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_names("covariates", self.input_columns)
        if isinstance(self.period, float) and not 2 <= self.period <= 1e9:
            raise ValueError(f"period: should be from 2 to 10⁹ steps, not {self.period:g}")
        if isinstance(self.period, timedelta) and self.period < 2 * (self.step or timedelta.resolution):
            raise ValueError("period: should be at least two steps")
        if self.floor is not None and self.ceiling is not None and self.floor >= self.ceiling:
            raise ValueError(f"ceiling: should be above the floor, {self.floor:g}")
        return self

    def inputs(self) -> tuple[Input, ...]:
        return with_covariate_input(self.covariates, Input("value", "The reading."))

    def outputs(self) -> tuple[Output, ...]:
        return (
            Output("reading", "The reading itself, for alerts to quote.", "value"),
            Output("expected", "Its forecast, from the readings before it.", "value"),
            Output("usual", "What the long-run trend and the cycles alone give for this time.", "value"),
            Output("novelty", "How unlike the key's past this is. Above 1 is an anomaly."),
            Output("anomalous", "1 from such a reading until the incident is over, else 0."),
            Output("forecast", "The next reading.", "value"),
            Output("forecast_lo", "The lower end of its 90% band.", "value"),
            Output("forecast_hi", "The upper end.", "value"),
            Output("forecast_sd", "The deviation of a normal law with a band as wide.", "value"),
            SURPRISE,
            RESIDUAL,
            Output("spacing", "The length of a step, as given or learned.", "seconds"),
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Value", ["value"], forecasts={"forecast": 1}),
            Panel("Novelty", estimates=["novelty"], guides=[1]),
        ]

    def alerts(self) -> dict[str, Rule]:
        # The kernel holds its output back at first. A warm-up would never end on a flat line.
        message = "Anomaly: saw {reading}, expected {expected}; the usual for this time is {usual}"
        include = ("reading", "expected", "usual", "novelty")
        return {"anomaly": Rule(output="anomalous", above=0.5, warmup=0, message=message, include=include)}

    def refusals(self) -> dict[int, str]:
        return {
            UNTIMED: "there is no time, so `period` cannot be a duration: give it in steps, or set `step`"
        }

    def kernel(self) -> Kernel:
        constants = self.zone_constants() | {
            "band": BAND,
            "spacing": self.step.total_seconds() if self.step else 0.0,
            "period_steps": self.period if isinstance(self.period, float) else 0.0,
            "period_seconds": self.period.total_seconds() if isinstance(self.period, timedelta) else 0.0,
            "floor": math.nan if self.floor is None else self.floor,
            "ceiling": math.inf if self.ceiling is None else self.ceiling,
            "sensitivity": self.sensitivity,
        }
        count = len(self.covariates)
        # All that is forgotten if the key turns out to be a counter, or not to be one.
        series = {"started": "i8", "first": "f8", "risen": "f8", "scales": scales.SCALES, "feed": MONITOR}
        series |= {"views": (view.layout(count), (VIEWS,))}
        series |= {"novelty": novelty.NOVELTY, "incidents": incidents.INCIDENTS}
        state = {"clock": timing.CLOCK, "values": values.VALUES, "series": layout_of(series)}
        work = {"views": (view.work_layout(count), (VIEWS,)), "novelty": novelty.SCRATCH}
        return with_held_covariates(Kernel(step, constants, state, work), self.inputs())

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        usual = 100 + rng.normal(0, 10) + rng.normal(0, 0.02) * np.arange(steps)
        seconds = self.step.total_seconds() if self.step else SIMULATED_SPACING
        if seconds > SIMULATED_SPACING:  # so that there is time to see whole cycles
            length = next(each for each in (DAY, WEEK, YEAR, math.inf) if each >= 2 * seconds) / seconds
            usual += rng.normal(0, 10) * np.sin(2 * np.pi * np.arange(steps) / length)
        value = usual + autoregression(0.5, rng.standard_normal(steps))
        return Simulation({"value": value}, {"usual": usual})
