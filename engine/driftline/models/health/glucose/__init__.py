"""Blood glucose from a continuous monitor. Not a medical device.

`feed` checks rows for every variant. The default, `adaptive`, chains `sources`, `tracker`,
`calibration` and `forecaster`. The models of Wang (2018) are in `regimes`, and its Algorithm 5 is
in `refitting`.
"""

import itertools
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, Fitting, Free, Input, Kernel, Output, Panel, Rule, Simulation
from driftline.declare.backfill import Backfills, refuse_late
from driftline.declare.fitting import Readings
from driftline.declare.limits import outlier_setting
from driftline.declare.smoothing import Smoother
from driftline.declare.target import Target
from driftline.models.health.glucose import (
    adaptive,
    features,
    feed,
    refitting,
    regimes,
    simulator,
    smoothing,
    tracker,
)
from driftline.settings import PositiveDuration, setting

POPULATION = Path(__file__).with_name("population.csv")
MG_PER_UNIT = {"mg/dL": 1.0, "mmol/L": 18.0}
# In rising order. The middle four are the international consensus, which rounds in each unit.
LEVELS = ("sensor_min", "urgent_low", "low", "high", "very_high", "sensor_max")
DEFAULT_LEVELS = {"mg/dL": (40, 54, 70, 180, 250, 400), "mmol/L": (2.2, 3.0, 3.9, 10.0, 13.9, 22.2)}
OUTLIER_LIMIT = 5.0
USUAL_NOISE = tracker.NOISE_SDS[tracker.USUAL]
FITTED = ("noise_sd", "rate_sd", "damping")
SHORT_WAIT = {"wait_readings": 40, "wait_fingersticks": 3}


def converted(value: float, written_in: str, wanted: str) -> float:
    """In another unit. Each rounds the LEVELS its own way, and a value on one of them stays on it."""
    if written_in == wanted:
        return value
    levels = dict(zip(DEFAULT_LEVELS[written_in], DEFAULT_LEVELS[wanted], strict=True))
    return levels.get(value, value * MG_PER_UNIT[written_in] / MG_PER_UNIT[wanted])


def _level(name: str, description: str) -> Any:
    mg, mmol = (levels[LEVELS.index(name)] for levels in DEFAULT_LEVELS.values())
    return setting(None, f"{description} Unset: {mg} mg/dL or {mmol} mmol/L.", "`unit`", gt=0)


class Glucose(Backfills):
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
    profile: Literal["standard", "quiet"] = setting(
        "standard", "Quiet: one `low` or `high` for each excursion, every `urgent_low`, and no other alert."
    )
    backfill: bool = setting(
        False, "Use late readings that fill a gap in the next forecasts. They never alert."
    )
    noise_sd: float = setting(USUAL_NOISE, "The sensor's noise, as a share of its reading.", ge=0.001, le=1)
    rate_sd: float = setting(
        tracker.RATE_SD, "The usual rate of change, as a share of glucose.", "per minute", ge=1e-4, le=0.1
    )
    damping: float = setting(tracker.DAMPING, "How long a rate of change persists.", "minutes", ge=1, le=600)
    learn_noise: bool = setting(True, "Learn `noise_sd` and `rate_sd` for each key, starting from these.")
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
        for name in ("backfill", "learn_noise", *FITTED) if self.variant != "adaptive" else ():
            if getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name}: only the variant 'adaptive' uses it")
        if self.backfill and self.mode == "raw":
            raise ValueError("backfill: takes the device's `glucose`, so mode cannot be 'raw'")
        levels = self.levels()
        for lower, upper in itertools.pairwise(LEVELS):
            if levels[lower] >= levels[upper]:
                raise ValueError(
                    f"{lower} ({levels[lower]:g}) should be below {upper} ({levels[upper]:g}), in {self.unit}"
                )
        return self

    def levels(self) -> dict[str, float]:
        """Each of LEVELS, in `unit`."""
        defaults = zip(LEVELS, DEFAULT_LEVELS[self.unit], strict=True)
        return {name: float(getattr(self, name) or default) for name, default in defaults}

    def inputs(self) -> tuple[Input, ...]:
        levels = self.levels()
        limits = {"low": levels["sensor_min"], "high": levels["sensor_max"]}
        limits |= {"lo": limits["low"], "hi": limits["high"]}
        sides = {"low": -1.0, "high": 1.0, "unsure": feed.UNSURE}
        meter = {"lo": feed.METER_FLOOR / MG_PER_UNIT[self.unit], "hi": 600 / MG_PER_UNIT[self.unit]}
        meter |= {"low": meter["lo"], "high": meter["hi"]}
        raw = self.mode == "raw" or self.variant != "adaptive"
        about = "The device's calibrated reading, or `Low` or `High`."
        return (
            Input("glucose", about, self.unit, words=limits, scored_as="isig and fingerstick" if raw else ""),
            Input(
                "flag",
                "`Low` or `High` in place of `glucose`; `unsure` for `Low` or an error.",
                words=sides,
            ),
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
            Output("nadir", "The lowest `reading` of this excursion under `low`; else `reading`.", unit),
            Output("peak", "The highest `reading` of this excursion over `high`; else `reading`.", unit),
        )

    def targets(self) -> tuple[Target, ...]:
        leads = {timedelta(minutes=minutes): f"forecast_{minutes}" for minutes in feed.HORIZONS}
        return (Target("glucose", "glucose", ahead=False, leads=leads),)

    def chart(self) -> list[Panel]:
        levels, forecast = self.levels(), {"forecast_30": timedelta(minutes=30)}
        target = [levels["low"], levels["high"]]
        return [
            Panel("Glucose", ["glucose", "fingerstick"], ["glucose"], forecast, guides=target),
            Panel("Sensor current", ["isig"]),
            Panel("Regime", probabilities=["p_stable", "p_rising", "p_falling"]),
            Panel("Risk", probabilities=["p_low_30", "p_high_30"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        levels, mg = self.levels(), 1 / MG_PER_UNIT[self.unit]
        measured: dict[str, Any] = {"output": "reading", "warmup": 0, "include": ("glucose", "rate")}
        ahead = ("glucose", "forecast_30")
        moving: dict[str, Any] = {"output": "rate", "min_duration": "4m", "include": ("glucose",)}

        def under(name: str, **more: Any) -> Rule:
            return Rule(below=levels[name], clear=levels[name] + 5 * mg, **measured, **more)

        def over(name: str, **more: Any) -> Rule:
            return Rule(above=levels[name], clear=levels[name] - 10 * mg, **measured, **more)

        rules = {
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
        if self.profile == "standard":
            return rules
        for name, output in (("low", "nadir"), ("high", "peak"), ("very_high", "peak")):
            once = {"output": output, "include": ("reading", "glucose", "rate")}
            rules[name] = rules[name].model_copy(update=once)
        off = {name: rule.model_copy(update={"enabled": False}) for name, rule in rules.items()}
        return off | {name: rules[name] for name in ("urgent_low", "low", "high")}

    def refusals(self) -> dict[int, str]:
        return feed.REFUSALS

    def warmup(self) -> int:
        return 2

    def kernel(self) -> Kernel:
        c: dict[str, Any] = self.levels()
        c |= {"unit": MG_PER_UNIT[self.unit], "step_minutes": self.step / timedelta(minutes=1)}
        if self.variant == "adaptive":
            # The time of day starts with no weight: meals, and clocks, differ from person to person.
            shared = np.loadtxt(POPULATION, delimiter=",").T
            c["population"] = np.pad(shared, ((0, 0), (0, features.FEATURES - features.SHARED)))
            c |= {"mode": adaptive.MODES[self.mode], "backfill": self.backfill, "learns": self.learn_noise}
            c |= {"rate_sd": self.rate_sd, "damping": self.damping}
            c["noise_sds"] = np.array(tracker.NOISE_SDS) * (self.noise_sd / USUAL_NOISE)
            return Kernel(adaptive.step, c, adaptive.STATE, adaptive.WORK)
        c |= {name: getattr(self, name) for name in ("wait_readings", "wait_fingersticks", "refit_every")}
        c |= regimes.constants(self.variant) | {"refuses_glucose": self.mode == "auto"}
        return Kernel(refitting.step, c, refitting.STATE, refitting.WORK)

    def backfill_step(self) -> Callable[..., bool]:
        return adaptive.backfill if self.variant == "adaptive" else refuse_late

    def fitting(self, readings: Readings) -> Fitting | None:
        """Wang's variants fit themselves, to each sensor as it runs."""
        free = [Free(name) for name in FITTED]
        return Fitting(free, fixed={"learn_noise": False}) if self.variant == "adaptive" else None

    def smoother(self) -> Smoother | None:
        return smoothing.smoother({**self.kernel().constants}) if self.variant == "adaptive" else None

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        if self.variant != "adaptive":
            readings, glucose = simulator.thesis(regimes.TABLES[self.variant], steps, rng)
        else:
            source = simulator.raw if self.mode == "raw" else simulator.calibrated
            readings, glucose = source(steps, self.step / timedelta(minutes=1), rng)
        mg, levels = MG_PER_UNIT[self.unit], self.levels()
        if "glucose" in readings:
            readings["glucose"] = (readings["glucose"] / mg).clip(levels["sensor_min"], levels["sensor_max"])
        else:
            readings["fingerstick"] = readings["fingerstick"].clip(feed.MMOL_CEILING, 600) / mg
        return Simulation(readings, {"glucose": glucose / mg})
