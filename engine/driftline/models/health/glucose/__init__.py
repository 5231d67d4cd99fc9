"""Blood glucose from a continuous monitor. Not a medical device.

`feed` checks rows for every variant. The default, `adaptive`, chains `tracker`, `calibration` and
`forecaster`. The models of Wang (2018) are in `regimes`, and its Algorithm 5 is in `refitting`.
"""

import itertools
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, Input, Kernel, Model, Output, Panel, Rule, Simulation
from driftline.declare.limits import outlier_setting
from driftline.declare.target import Target
from driftline.models.health.glucose import adaptive, features, feed, refitting, regimes, simulator
from driftline.settings import PositiveDuration, setting

POPULATION = Path(__file__).with_name("population.csv")
MG_PER_UNIT = {"mg/dL": 1.0, "mmol/L": 18.0}
# In rising order. The middle four are the international consensus, which rounds in each unit.
LEVELS = ("sensor_min", "urgent_low", "low", "high", "very_high", "sensor_max")
DEFAULT_LEVELS = {"mg/dL": (40, 54, 70, 180, 250, 400), "mmol/L": (2.2, 3.0, 3.9, 10.0, 13.9, 22.2)}
OUTLIER_LIMIT = 5.0
SHORT_WAIT = {"wait_readings": 40, "wait_fingersticks": 3}


def _level(name: str, description: str) -> Any:
    mg, mmol = (levels[LEVELS.index(name)] for levels in DEFAULT_LEVELS.values())
    return setting(None, f"{description} Unset: {mg} mg/dL or {mmol} mmol/L.", "`unit`", gt=0)


class Glucose(Model):
    name = "glucose"
    area = "Health"
    summary = "Forecasts and alerts from a glucose monitor. Not a medical device."
    examples = ({}, {"mode": "raw", "unit": "mmol/L"}, {"variant": "three_regime", **SHORT_WAIT})
    state_settings = ("mode", "variant")

    step: PositiveDuration = setting(timedelta(minutes=5), "The time between readings that have no `time`.")
    unit: Literal["mg/dL", "mmol/L"] = setting("mg/dL", "Of every glucose input, output and threshold.")
    mode: Literal["auto", "calibrated", "raw"] = setting(
        "auto", "Follow `glucose` (calibrated) or `isig` (raw). Auto: `isig` until a key sends `glucose`."
    )
    variant: Literal["adaptive", "kalman", "three_regime"] = setting(
        "adaptive", "The last two are the models of Wang (2018), for raw current only."
    )
    urgent_low: float | None = _level("urgent_low", "An urgent low is under this.")
    low: float | None = _level("low", "The bottom of the target range.")
    high: float | None = _level("high", "The top of the target range.")
    very_high: float | None = _level("very_high", "Very high is over this.")
    sensor_min: float | None = _level("sensor_min", "`Low`, or exactly this, means this or less.")
    sensor_max: float | None = _level("sensor_max", "`High`, or exactly this, means this or more.")
    wait_readings: int = setting(150, "Wang's variants: a sensor's readings before the first fit.", ge=1)
    wait_fingersticks: int = setting(5, "Wang's variants: its fingersticks before the first fit.", ge=1)
    refit_every: int = setting(20, "Wang's variants: readings between fits.", ge=1)
    seed: int = setting(0, "With the key, this fixes the random numbers of `three_regime`.")
    # Applied by the tracker, to what it learns of the noise. Setting a reading aside could hide a low.
    outlier_limit: float | None = outlier_setting(OUTLIER_LIMIT)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.variant != "adaptive" and self.mode == "calibrated":
            raise ValueError(f"variant: {self.variant!r} models raw current, so mode cannot be 'calibrated'")
        if self.variant != "adaptive" and self.outlier_limit != OUTLIER_LIMIT:
            raise ValueError(f"outlier_limit: variant {self.variant!r} believes every reading")
        levels = self._levels()
        for lower, upper in itertools.pairwise(LEVELS):
            if levels[lower] >= levels[upper]:
                raise ValueError(
                    f"{lower} ({levels[lower]:g}) should be below {upper} ({levels[upper]:g}), in {self.unit}"
                )
        return self

    def _levels(self) -> dict[str, float]:
        defaults = zip(LEVELS, DEFAULT_LEVELS[self.unit], strict=True)
        return {name: float(getattr(self, name) or default) for name, default in defaults}

    def inputs(self) -> tuple[Input, ...]:
        levels = self._levels()
        limits = {"low": levels["sensor_min"], "high": levels["sensor_max"]}
        limits |= {"lo": limits["low"], "hi": limits["high"]}
        sides = {"low": -1.0, "high": 1.0}
        meter = {"lo": feed.METER_FLOOR / MG_PER_UNIT[self.unit], "hi": 600 / MG_PER_UNIT[self.unit]}
        meter |= {"low": meter["lo"], "high": meter["hi"]}
        raw = self.mode == "raw" or self.variant != "adaptive"
        about = "The device's calibrated reading, or `Low` or `High`."
        return (
            Input("glucose", about, self.unit, words=limits, scored_as="isig and fingerstick" if raw else ""),
            Input("flag", "`Low` or `High`, for feeds that leave `glucose` empty then.", words=sides),
            Input("isig", "The sensor's raw current.", "nA"),
            Input("fingerstick", "A blood glucose meter's reading, or `LO` or `HI`.", self.unit, words=meter),
            Input("sensor", "Any label that changes when the sensor is replaced.", is_label=True),
        )

    def outputs(self) -> tuple[Output, ...]:
        unit = self.unit

        def ahead(suffix: str, description: str) -> Output:
            parts = tuple(f"forecast_{minutes}{suffix}" for minutes in feed.HORIZONS)
            return Output(f"forecast{suffix}", description, unit, parts)

        return (
            Output("glucose", "Glucose now.", unit),
            Output("glucose_sd", "Its standard deviation; a device's own bias is not included.", unit),
            Output("glucose_before", "On a fingerstick's row, `glucose` before that was used.", unit),
            Output("reading", "The lower of this row's sensor glucose and fingerstick.", unit),
            Output("rate", "How fast glucose is changing.", f"{unit} per minute"),
            Output("regimes", "The probability of each regime.", parts=("p_stable", "p_rising", "p_falling")),
            ahead("", "Glucose this many minutes ahead."),
            ahead("_lo", "The bottom of its 90% band."),
            ahead("_hi", "The top of its 90% band."),
            Output("p_low_30", "The chance of being under `low` in 15 or in 30 minutes, whichever is more."),
            Output("p_high_30", "The same, over `high`."),
            Output("low_warning", "The chance of a low in 15 minutes, over this person's bar; 0 if rising."),
            Output(
                "ranges",
                "The share of time under, in and over the target range, fading over 14 days.",
                parts=("time_below_range", "time_in_range", "time_above_range"),
            ),
            Output("sensor_age", "From raw current: the time since the sensor was replaced.", "days"),
            RESIDUAL,
        )

    def targets(self) -> tuple[Target, ...]:
        leads = {timedelta(minutes=minutes): f"forecast_{minutes}" for minutes in feed.HORIZONS}
        return (Target("glucose", "glucose", ahead=False, leads=leads),)

    def chart(self) -> list[Panel]:
        levels, forecast = self._levels(), {"forecast_30": timedelta(minutes=30)}
        target = [levels["low"], levels["high"]]
        return [
            Panel("Glucose", ["glucose", "fingerstick"], ["glucose"], forecast, guides=target),
            Panel("Sensor current", ["isig"]),
            Panel("Regime", probabilities=["p_stable", "p_rising", "p_falling"]),
            Panel("Risk", probabilities=["p_low_30", "p_high_30"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        levels, mg = self._levels(), 1 / MG_PER_UNIT[self.unit]
        measured: dict[str, Any] = {"output": "reading", "warmup": 0, "include": ("glucose", "rate")}
        ahead = ("glucose", "forecast_30")
        moving: dict[str, Any] = {"output": "rate", "min_duration": 2, "include": ("glucose",)}

        def under(name: str, **more: Any) -> Rule:
            return Rule(below=levels[name], clear=levels[name] + 5 * mg, **measured, **more)

        def over(name: str, **more: Any) -> Rule:
            return Rule(above=levels[name], clear=levels[name] - 10 * mg, **measured, **more)

        return {
            "urgent_low": under("urgent_low", severity="critical", message="Urgent low glucose"),
            "low": under("low", message="Low glucose"),
            "predicted_low": Rule(
                output="low_warning", above=1, message="Low glucose ahead", include=(*ahead, "p_low_30")
            ),
            "high": over("high", severity="info", message="High glucose"),
            "very_high": over("very_high", message="Very high glucose"),
            "predicted_high": Rule(
                output="p_high_30",
                above=0.6,
                clear=0.3,
                severity="info",
                message="High glucose ahead",
                include=ahead,
            ),
            "rapid_fall": Rule(below=-2 * mg, clear=-mg, message="Falling fast", **moving),
            "rapid_rise": Rule(above=2 * mg, clear=mg, severity="info", message="Rising fast", **moving),
        }

    def refusals(self) -> dict[int, str]:
        return feed.REFUSALS

    def warmup(self) -> int:
        return 2

    def kernel(self) -> Kernel:
        c: dict[str, Any] = self._levels()
        c |= {"unit": MG_PER_UNIT[self.unit], "step_minutes": self.step / timedelta(minutes=1)}
        if self.variant == "adaptive":
            # The time of day starts with no weight: meals, and clocks, differ from person to person.
            shared = np.loadtxt(POPULATION, delimiter=",").T
            c["population"] = np.pad(shared, ((0, 0), (0, features.FEATURES - features.SHARED)))
            return Kernel(
                adaptive.step, c | {"mode": adaptive.MODES[self.mode]}, adaptive.STATE, adaptive.WORK
            )
        c |= {name: getattr(self, name) for name in ("wait_readings", "wait_fingersticks", "refit_every")}
        c |= regimes.constants(self.variant) | {"refuses_glucose": self.mode == "auto"}
        return Kernel(refitting.step, c, refitting.STATE, refitting.WORK)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        if self.variant != "adaptive":
            readings, glucose = simulator.thesis(regimes.TABLES[self.variant], steps, rng)
        else:
            source = simulator.raw if self.mode == "raw" else simulator.calibrated
            readings, glucose = source(steps, self.step / timedelta(minutes=1), rng)
        mg, levels = MG_PER_UNIT[self.unit], self._levels()
        if "glucose" in readings:
            readings["glucose"] = (readings["glucose"] / mg).clip(levels["sensor_min"], levels["sensor_max"])
        else:
            readings["fingerstick"] = readings["fingerstick"].clip(feed.MMOL_CEILING, 600) / mg
        return Simulation(readings, {"glucose": glucose / mg})
