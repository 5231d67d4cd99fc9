"""A trend and a pattern that repeats, with alerts on what departs from them.

    value = trend + Σ (a·cos ωt + b·sin ωt) + u        u' = persistence·u + e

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
    setting,
)
from driftline.declare.matrices import listed, numbered
from driftline.families.preset import with_sd
from driftline.filters import harmonic
from driftline.learning import scale
from driftline.models.seasonal.step import BINS, CLEAR, GATE, LARGEST_PERSISTENCE, WILD, step
from driftline.numerics.jit import Array
from driftline.settings import parse_duration

DAY = timedelta(days=1)
FIRST_HARMONICS, LATER_HARMONICS, MOST_HARMONICS = 10, 30, 200
AMPLITUDE = 100.0  # prior deviation of a period's first harmonic, in shocks; the kth has a kth of it


def _span(value: object) -> object:
    """A number of steps, or a duration. That stays text, which a parameter file can hold in a list."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, str) and value.strip().replace(".", "", 1).isdecimal():
        return float(value)
    seconds = parse_duration(value).total_seconds()
    return value if isinstance(value, str) else f"{seconds:f}s"


def _several(value: object) -> object:
    return value.split(",") if isinstance(value, str) else listed(value)


Span = Annotated[float | str, BeforeValidator(_span)]
Spans = Annotated[list[Span], BeforeValidator(_several), Field(min_length=1, max_length=8)]
Counts = Annotated[list[Annotated[int, Field(ge=1, le=MOST_HARMONICS)]], BeforeValidator(_several)]


class Seasonal(Model):
    name = "seasonal"
    area = "General"
    summary = "A trend and daily, weekly or other cycles, with alerts on anomalies."
    examples = ({"step": "1h"},)

    periods: Spans | None = setting(
        None, "Each in steps, or a duration. Unset: 1d and 7d; 7d for a `step` from 12h; 1y from 3d."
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

    @model_validator(mode="after")
    def _check_periods(self) -> Self:
        if self.periods is None and self.step is None:
            raise ValueError("set `step` to the time between readings, such as 5m, or `periods` in steps")
        if self.harmonics and len(self.harmonics) not in (1, len(self._periods())):
            raise ValueError(
                f"harmonics: should be one number, or one for each of {len(self._periods())} periods"
            )
        if len(self._waves()[0]) > MOST_HARMONICS:
            raise ValueError(f"harmonics: should add up to at most {MOST_HARMONICS}")
        self._patience()
        return self

    def _in_steps(self, name: str, span: float | str) -> float:
        if isinstance(span, str):
            if not self.step:
                raise ValueError(f"{name}: a duration needs `step`, the time between readings")
            span = parse_duration(span) / self.step
        if not 2 <= span <= 1e9:
            raise ValueError(f"{name}: should be from 2 to 10⁹ steps, not {span:.3g}")
        return span

    def _periods(self) -> list[float]:
        gap = self.step or DAY
        usual = ["1d", "7d"] if gap < DAY / 2 else ["7d"] if gap < 3 * DAY else ["1y"]
        return [self._in_steps("periods", each) for each in self.periods or usual]

    def _patience(self) -> float:
        return min(self._periods()) if self.patience is None else self._in_steps("patience", self.patience)

    def _waves(self) -> tuple[Array, Array, Array]:
        """Each wave's frequency, period and harmonic. One that periods share belongs to the shortest."""
        periods = self._periods()
        waves: dict[str, tuple[float, int, int]] = {}
        usual = [FIRST_HARMONICS if each == min(periods) else LATER_HARMONICS for each in periods]
        counts = np.broadcast_to(self.harmonics or usual, len(periods))
        for i in np.argsort(periods):
            for k in range(1, min(counts[i], int(periods[i] / 2)) + 1):
                waves.setdefault(f"{k / periods[i]:.9e}", (2 * math.pi * k / periods[i], i, k))
        frequencies, owners, orders = map(np.array, zip(*waves.values(), strict=True))
        return frequencies, owners, orders

    def _prior(self) -> Array:
        """The variance of the slope and of each wave, in units of var e."""
        frequencies, _, orders = self._waves()
        sds = np.repeat(AMPLITUDE / orders, 2)
        sds[1::2][np.isclose(frequencies, math.pi)] = 0  # that sine is 0 at every step
        return np.array([0, 0, 0.1 * AMPLITUDE / max(self._periods()), *sds]) ** 2

    def inputs(self) -> tuple[Input, ...]:
        return (Input("value", "The reading."),)

    def outputs(self) -> tuple[Output, ...]:
        amplitudes = numbered("amplitude{}", len(self._periods()))
        return (
            Output("expected", "The usual reading for this time, judged before it came.", "value"),
            Output("expected_sd", "The standard deviation of readings about it.", "value"),
            Output("departure", "How far this reading is from that.", "normal deviations"),
            *with_sd("trend", "The level, without the cycles.", "value"),
            Output("slope", "Its change in one step.", "value"),
            Output("seasonal", "What the cycles add now.", "value"),
            Output("amplitude", "For each period, that of a sine wave with its power.", "value", amplitudes),
            *with_sd("forecast", "The reading `horizon` steps ahead.", "value"),
            Output("surprise", "How far this reading fell from its forecast.", "normal deviations"),
            RESIDUAL,
            Output("persistence", "As given or learned."),
            Output("shifted", "1 where an anomaly was accepted as the new level, else 0."),
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Value", ["value"], ["expected"]),
            Panel("Trend", estimates=["trend"]),
            Panel("Departure", estimates=["departure"], guides=[GATE]),
        ]

    def alerts(self) -> dict[str, Rule]:
        return {
            "anomaly": Rule(
                output="departure", above=GATE, clear=CLEAR, message="Anomaly", include=("expected",)
            ),
            "outlier": Rule(
                output="surprise", above=WILD, clear=3, cooldown=10, severity="info", message="Jump"
            ),
            "level_shift": Rule(
                output="shifted", above=0.5, severity="info", message="New level", include=("trend",)
            ),
        }

    def warmup(self) -> int:
        return max(20, math.ceil(min(self._periods())))

    def kernel(self) -> Kernel:
        (frequencies, owners, _), periods, prior = self._waves(), self._periods(), self._prior()
        constants = {
            "frequencies": frequencies,
            "owners": owners,
            "prior": prior,
            "shortest": min(periods),
            "longest": max(periods),
            "memory": self.memory * max(periods),
            "trend_memory": self.trend_memory * max(periods),
            "persistence": math.nan if self.persistence is None else self.persistence,
            "patience": self._patience(),
            "horizon": float(self.horizon),
        }
        vector, by_phase = ("f8", prior.shape), (scale.SCALE, (BINS + 1,))
        state = {"t": "f8", "mean": vector, "cov": ("f8", prior.shape * 2), "feed": scale.FEED}
        state |= {"errors": by_phase, "departures": by_phase}
        state |= dict.fromkeys(("persistence", "information", "run", "unrest", "onsets", "wild"), "f8")
        return Kernel(step, constants, state, dict.fromkeys(("row", "spread", "q"), vector))

    def fitting(self, readings: Readings) -> Fitting:
        return Fitting([Free("memory"), Free("trend_memory"), Free("persistence", 0.5)])

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        from scipy.signal import lfilter

        frequencies, prior, longest = self._waves()[0], self._prior(), max(self._periods())
        phi, q = 0.5 if self.persistence is None else self.persistence, np.zeros(len(prior))
        harmonic.fill_wander(frequencies, phi, self.trend_memory * longest, self.memory * longest, q)
        shocks = rng.standard_normal((steps, len(q))) * np.sqrt(q)
        shocks[0] = rng.normal(0, np.sqrt(prior) / 20)
        walks, angles = shocks.cumsum(axis=0), np.outer(np.arange(steps), frequencies)
        trend = 100 + walks[:, harmonic.TREND] + walks[:, harmonic.SLOPE].cumsum()
        cosines, sines = walks[:, harmonic.WAVES :: 2], walks[:, harmonic.WAVES + 1 :: 2]
        seasonal = (cosines * np.cos(angles) + sines * np.sin(angles)).sum(axis=1)
        noise = lfilter([1], [1, -phi], shocks[:, harmonic.NOISE])
        return Simulation({"value": trend + seasonal + noise}, {"trend": trend})
