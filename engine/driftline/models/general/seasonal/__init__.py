"""A trend and a pattern that repeats, with alerts on what departs from them.

    value = trend + Σ (a·cos ωt + b·sin ωt) + β·covariates + u        u' = persistence·u + e

This is dynamic harmonic regression (Young 1988): the trend and every a and b wander. The size of
e, how that varies over the shortest period, and the persistence are learned. While a reading
departs from the pattern only u follows it, until it has done so for long enough to be a new level.
"""

import math
from datetime import timedelta
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from driftline.declare import (
    RESIDUAL,
    SURPRISE,
    Fitting,
    Free,
    Input,
    Kernel,
    Output,
    Panel,
    Readings,
    Rule,
    Simulation,
    setting,
    with_sd,
)
from driftline.declare.covariates import covariates_setting, with_covariate_input, with_held_covariates
from driftline.declare.limits import outlier_setting, stuck_setting
from driftline.declare.local_time import LocalClock
from driftline.declare.matrices import numbered
from driftline.declare.names import Names, check_names, comma_list
from driftline.declare.transform import Transformed
from driftline.filters.gaussian import harmonic
from driftline.filters.gaussian.system import autoregression
from driftline.guards.monitor import MONITOR
from driftline.learning import scale
from driftline.learning.spacing import PACE, SIMULATED_SPACING
from driftline.models.general.seasonal import familiarity, regression, timing
from driftline.models.general.seasonal.anomaly_rules import CLEAR, EARLY_BINS, GATE, WILD
from driftline.models.general.seasonal.step import BINS, LARGEST_PERSISTENCE, UNTIMED, step
from driftline.numerics.jit import Array
from driftline.settings import SECONDS, PositiveDuration, Span, parse_duration

FIRST_HARMONICS, LATER_HARMONICS, MOST_HARMONICS = 10, 30, 200


Spans = Annotated[list[Span], BeforeValidator(comma_list), Field(min_length=1, max_length=8)]
Counts = Annotated[list[Annotated[int, Field(ge=1, le=MOST_HARMONICS)]], BeforeValidator(comma_list)]


class Seasonal(LocalClock, Transformed):
    name = "seasonal"
    area = "General"
    summary = "A trend and daily, weekly or other cycles, with alerts on anomalies."
    examples = ({"step": "1h"},)
    state_settings = ("step", "periods", "harmonics", "transform", "covariates")

    step: PositiveDuration | None = setting(
        None, "The time between readings. Unset: learned for each key, unless `periods` are in steps."
    )
    periods: Spans | None = setting(
        None, "Each in steps, or a duration. Unset: 1d and 7d; 7d for a step from 12h; 1y from 3d."
    )
    harmonics: Counts | None = setting(
        None, "Waves for each period; more draw a sharper shape. Unset: 10 for the shortest, 30 for others."
    )
    memory: float = setting(4.0, "How long the pattern remembers.", "longest periods", ge=0.5, le=1e6)
    trend_memory: float = setting(1.0, "How long the trend remembers.", "longest periods", ge=0.01, le=1e6)
    persistence: float | None = setting(
        None, "The share of a departure left after a step. Unset: learned.", ge=0, le=LARGEST_PERSISTENCE
    )
    patience: Span | None = setting(
        None, "An anomaly this long is a new level: steps, or a duration. Unset: the shortest period."
    )
    horizon: int = setting(1, "How far ahead `forecast` looks.", "steps", ge=1, le=10**6)
    covariates: Names = covariates_setting()
    stuck_after: int | None = stuck_setting(10)
    outlier_limit: float | None = outlier_setting(WILD)

    @model_validator(mode="after")
    def _check_periods(self) -> Self:
        if self.harmonics and len(self.harmonics) not in (1, len(self._periods())):
            raise ValueError(
                f"harmonics: should be one number, or one for each of {len(self._periods())} periods"
            )
        if len(self._waves(self._periods())[0]) > MOST_HARMONICS:
            raise ValueError(f"harmonics: should add up to at most {MOST_HARMONICS}")
        self._patience()
        check_names("covariates", ["value", *self.covariates])
        return self

    def _learns_step(self) -> bool:
        return self.step is None and all(isinstance(each, timedelta) for each in self.periods or ())

    def _length(self, name: str, span: float | timedelta) -> float:
        """In steps; but a duration in seconds, if the step is to be learned."""
        if isinstance(span, timedelta):
            if self._learns_step():
                if not span:
                    raise ValueError(f"{name}: should be longer than zero")
                return span.total_seconds()
            if not self.step:
                raise ValueError(f"{name}: a duration beside `periods` in steps needs `step`")
            span = span / self.step
        if not 2 <= span <= 1e9:
            raise ValueError(f"{name}: should be from 2 to 10⁹ steps, not {span:.3g}")
        return span

    def _periods(self, calendar: int = 0) -> list[float]:
        calendar = timing.calendar_for(self.step.total_seconds()) if self.step else calendar
        spans = self.periods or map(parse_duration, timing.CALENDARS[calendar])
        return [self._length("periods", each) for each in spans]

    def _patience(self) -> float:
        """0 stands for the shortest period."""
        return 0.0 if self.patience is None else self._length("patience", self.patience)

    def _follows_clock(self) -> bool:
        """Only whole days are tied to the wall clock: a tide is not."""
        if not self.periods:
            return True
        unit = self.step.total_seconds() if self.step else 1.0 if self._learns_step() else math.nan
        return any(round(each * unit, 3) % SECONDS["d"] == 0 for each in self._periods())

    def _waves(self, periods: list[float]) -> Array:
        """Rows of each wave's frequency, period and harmonic. A shared one is the shortest period's."""
        waves: dict[str, tuple[float, int, int]] = {}
        usual = [FIRST_HARMONICS if each == min(periods) else LATER_HARMONICS for each in periods]
        counts = np.resize(self.harmonics or usual, len(periods))
        for i in np.argsort(periods):
            most = counts[i] if self._learns_step() else min(counts[i], int(periods[i] / 2))
            for k in range(1, most + 1):
                waves.setdefault(f"{k / periods[i]:.9e}", (2 * math.pi * k / periods[i], i, k))
        return np.array(list(waves.values())).T

    def inputs(self) -> tuple[Input, ...]:
        return with_covariate_input(self.covariates, Input("value", "The reading."))

    def outputs(self) -> tuple[Output, ...]:
        amplitudes = numbered("amplitude{}", len(self._periods()))
        effects = tuple(f"effect_{name}" for name in self.covariates)
        return self.with_bands(
            Output("expected", "The usual reading for this time, judged before it came.", "value"),
            Output("expected_sd", "The standard deviation of readings about it.", "value"),
            Output("departure", "How far this reading is from that.", "normal deviations"),
            *with_sd("trend", "The level, without the cycles.", "value"),
            Output("slope", "Its change in one step.", "value"),
            Output("seasonal", "What the cycles add now.", "value"),
            Output("amplitude", "For each period, that of a sine wave with its power.", "value", amplitudes),
            *with_sd("forecast", "The reading `horizon` steps ahead.", "value"),
            SURPRISE,
            RESIDUAL,
            Output("persistence", "As given or learned."),
            Output("shifted", "1 where an anomaly was accepted as the new level, else 0."),
            Output("spacing", "The length of a step, as given or learned.", "seconds"),
            *[Output("effects", "What one unit of each covariate adds.", parts=effects)] * bool(effects),
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Value", ["value"], ["expected"]),
            Panel("Trend", estimates=["trend"]),
            Panel("Departure", estimates=["departure"], guides=[GATE]),
        ]

    def alerts(self) -> dict[str, Rule]:
        # The kernel holds these outputs back at first. A warm-up would never end on a feed at rest.
        return {
            "anomaly": Rule(
                output="departure",
                above=GATE,
                clear=CLEAR,
                warmup=0,
                message="Anomaly",
                include=("expected",),
            ),
            "outlier": Rule(
                output="surprise", above=WILD, clear=3, cooldown=10, warmup=0, severity="info", message="Jump"
            ),
            "level_shift": Rule(
                output="shifted",
                above=0.5,
                warmup=0,
                severity="info",
                message="New level",
                include=("trend",),
            ),
        }

    def refusals(self) -> dict[int, str]:
        untimed = "there is no time: give one, or set `step`, such as 5m, or `periods` in steps"
        return super().refusals() | {UNTIMED: untimed}

    def kernel(self) -> Kernel:
        calendars = [self._periods(i) for i in range(len(timing.CALENDARS))]
        each = [self._waves(periods) for periods in calendars]
        count = max(waves.shape[1] for waves in each)
        table = np.zeros((3, len(each), count))
        table[2] = math.inf  # a harmonic that has no variance
        for i, waves in enumerate(each):
            table[:, i, : waves.shape[1]] = waves
        constants = {
            "frequencies": table[0],
            "owners": table[1].astype(int),
            "orders": table[2],
            "shortest": [min(periods) for periods in calendars],
            "longest": [max(periods) for periods in calendars],
            "learns_step": self._learns_step(),
            "spacing": self.step.total_seconds() if self.step else math.nan,
            "memory": self.memory,
            "trend_memory": self.trend_memory,
            "persistence": math.nan if self.persistence is None else self.persistence,
            "patience": self._patience(),
            "patience_is_time": isinstance(self.patience, timedelta),
            "horizon": float(self.horizon),
            "follows_clock": self.timezone != "UTC" and self._follows_clock(),
            "first_effect": self.output_columns.index("spacing") + 1,
            **self.zone_constants(),
        }
        n = harmonic.WAVES + 2 * count + len(self.covariates)
        vector, by_phase, by_side = ("f8", (n,)), (scale.SCALE, (BINS + 1,)), (scale.SCALE, (2,))
        state = {"t": "f8", "mean": vector, "cov": ("f8", (n, n)), "feed": MONITOR, "pace": PACE}
        state |= {"errors": by_phase, "departures": by_phase}
        state |= {"error_tails": by_side, "departure_tails": by_side, "early": ("i1", (EARLY_BINS,))}
        state |= dict.fromkeys(
            ("persistence", "information", "run", "unrest", "onsets", "wild", "far", "echo"), "f8"
        )
        state |= {"shifts": "f8", "usual_gaps": familiarity.MISSES, "usual_errors": familiarity.MISSES}
        state |= {"last_shift": "f8", "rounding": "f8"}
        state["covariates"] = (regression.SEEN, (len(self.covariates) or 1,))
        work = dict.fromkeys(("row", "spread", "q"), vector)
        plain = Kernel(step, constants, state, work | {"plan": timing.plan_layout(count)})
        return self.transformed(with_held_covariates(plain, self.inputs()))

    def fitting(self, readings: Readings) -> Fitting:
        # Setting anomalies aside puts small steps in the likelihood, on which a gradient search stalls.
        return Fitting([Free("memory"), Free("trend_memory"), Free("persistence", 0.5)], exact=False)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        self.check_simulable()
        periods = [each / (SIMULATED_SPACING if self._learns_step() else 1) for each in self._periods()]
        (frequencies, _, orders), longest = self._waves(periods), max(periods)
        prior, q = np.zeros((2, harmonic.WAVES + 2 * len(frequencies)))
        phi = 0.5 if self.persistence is None else self.persistence
        timing.fill_prior(frequencies, orders, longest, prior)
        harmonic.fill_wander(frequencies, phi, self.trend_memory * longest, self.memory * longest, q)
        shocks = rng.standard_normal((steps, len(q))) * np.sqrt(q)
        shocks[0] = rng.normal(0, np.sqrt(prior) / 20)
        walks, angles = shocks.cumsum(axis=0), np.outer(np.arange(steps), frequencies)
        trend = 100 + walks[:, harmonic.TREND] + walks[:, harmonic.SLOPE].cumsum()
        cosines, sines = walks[:, harmonic.WAVES :: 2], walks[:, harmonic.WAVES + 1 :: 2]
        seasonal = (cosines * np.cos(angles) + sines * np.sin(angles)).sum(axis=1)
        noise = autoregression(phi, shocks[:, harmonic.NOISE])
        covariates = {name: rng.standard_normal(steps) for name in self.covariates}
        value = trend + seasonal + noise + sum(covariates.values())
        return Simulation({"value": value, **covariates}, {"trend": trend})
