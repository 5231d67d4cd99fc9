"""Defaults in a portfolio whose names share a hidden regime, in continuous time (Elliott and Siu 2013).

    regime i lasts an exponential time with mean durations[i], and `chain` picks the next
    each living name of rating class c defaults at the rate rates[c][i]

The filter is exact where each default has its own row and time. Where a row counts several, one falls at
its time and the rest are spread evenly since the last row.
"""

from datetime import timedelta
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, Input, Kernel, Model, Output, Panel, Rule, Simulation, with_sd
from driftline.declare.fitting import Fitting, Free, Readings
from driftline.declare.limits import outlier_setting
from driftline.declare.matrices import Matrix, Vector, as_chain, as_matrix, numbered
from driftline.declare.target import Target
from driftline.filters.discrete import belief, markov_poisson
from driftline.models.credit.default_intensity import em, step
from driftline.numerics.jit import Array
from driftline.settings import PositiveDuration, parse_duration, setting

YEAR = parse_duration("1y")
MOST_REGIMES = 8
RATES, DURATIONS = (1e-12, 1e6), (1e-6, 1e6)
SIMULATED_NAMES = 100  # in each class


class DefaultIntensity(Model):
    name = "default_intensity"
    area = "Credit"
    summary = "A portfolio's hidden credit regime, from its defaults and its silences."
    state_settings = ()  # the state is in years

    step: PositiveDuration = setting(timedelta(weeks=1), "The time between rows that carry no time.")
    rates: Matrix = setting(
        [[0.01, 0.1]], "A name's default rate: a row per rating class, a column per regime.", "per year"
    )
    durations: Vector = setting([2.0, 1.0], "How long each regime lasts on average.", "years")
    chain: Matrix | None = setting(
        None, "Row i holds the probabilities of each other regime when regime i ends. Unset: equal."
    )
    outlook: PositiveDuration = setting(YEAR, "How far ahead `survival` and `p_default` look.")
    learning: Literal["em", "none"] = setting(
        "em", "How the rates and the switching are learned. When they are, the settings are the prior."
    )
    memory: float = setting(50.0, "How long learning remembers.", "years", ge=0.01, le=1e12)
    outlier_limit: float = outlier_setting(6.0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 2 <= len(self.durations) <= MOST_REGIMES:
            raise ValueError(f"durations: should have a number for each of 2 to {MOST_REGIMES} regimes")
        rates = as_matrix("rates", self.rates, len(self.rates), len(self.durations))
        for name, values, (low, high) in ("rates", rates, RATES), ("durations", self.durations, DURATIONS):
            if np.min(values) < low or np.max(values) > high:
                raise ValueError(f"{name}: should all be from {low:g} to {high:g}")
        if self._chain().trace() > 0:
            raise ValueError("chain: should have 0 on its diagonal, since a regime cannot follow itself")
        return self

    def _chain(self) -> Array:
        k = len(self.durations)
        return (1 - np.eye(k)) / (k - 1) if self.chain is None else as_chain("chain", self.chain, k)

    def _generator(self) -> Array:
        return np.asarray((self._chain() - np.eye(len(self.durations))) / np.array(self.durations)[:, None])

    def _start(self) -> Array:
        shares = belief.stationary(self._chain()) * self.durations
        return np.asarray(shares / shares.sum())

    def inputs(self) -> tuple[Input, ...]:
        described = {
            "defaults": "How many names defaulted. 0 is a heartbeat: none has since the last row.",
            "entries": "How many joined.",
            "exits": "How many left without defaulting.",
            "names": "How many were alive just before this row. Missing: the running count.",
        }
        return tuple(
            Input(name, text, "names", numbered(name + "{}", len(self.rates)))
            for name, text in described.items()
        )

    def outputs(self) -> tuple[Output, ...]:
        classes, k = len(self.rates), len(self.durations)
        rates = tuple(
            name for each in numbered("rate{}", classes) for name in numbered(each + "_regime{}", k)
        )
        return (
            Output("p_bad", "The probability of the regime with the highest default rates."),
            *with_sd("intensity", "The portfolio's rate of defaults now.", "per year"),
            Output("survival", "The probability that no name now alive defaults within `outlook`."),
            Output("p_default", "That one given name does.", parts=numbered("p_default{}", classes)),
            Output("alive", "The running count, after this row.", "names", numbered("alive{}", classes)),
            Output("regimes", "The probability of each regime.", parts=numbered("p_regime{}", k)),
            Output("rates", "The default rates, learned or given.", "per year", rates),
            Output("durations", "The regimes' mean lengths, likewise.", "years", numbered("duration{}", k)),
            RESIDUAL,
        )

    def targets(self) -> tuple[Target, ...]:
        return (Target("intensity", "intensity", ahead=False, floor=0),)

    def chart(self) -> list[Panel]:
        return [
            Panel("Defaults", self.inputs()[0].columns[:3]),
            Panel("Intensity", estimates=["intensity"]),
            Panel("Regime", probabilities=["p_bad", "survival"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        shown = ("intensity", "survival")
        return {"bad_state": Rule(output="p_bad", above=0.9, clear=0.3, message="Bad regime", include=shown)}

    def warmup(self) -> int:
        return 0

    def refusals(self) -> dict[int, str]:
        return {
            step.NOT_A_COUNT: f"a count of names should be a whole number from 0 to {step.MOST_NAMES:,}",
            step.TOO_FEW_ALIVE: "more names defaulted or left than were alive; give `names` or `entries`",
        }

    def fitting(self, readings: Readings) -> Fitting:
        free = [
            Free("rates", self._rates_to_start(readings), within=RATES, when="always"),
            Free("durations", within=DURATIONS, when="always"),
        ]
        if len(self.durations) > 2:
            free.append(Free("chain", self._chain(), "probabilities", when="always"))
        return Fitting(free, fixed={"learning": "none"}, starts=1 if "rates" in self.model_fields_set else 3)

    def _rates_to_start(self, readings: Readings) -> Array:
        """A regime that starts far from the data is never visited, and so never moves.

        Rows that count several defaults are taken to be a step apart.
        """
        rates = np.array(self.rates)
        columns = (each.columns for each in self.inputs())
        for row, *names in zip(rates, *columns, strict=True):
            defaults, entries, exits, given = (np.nan_to_num(readings[name]) for name in names)
            alive = given[given > 0] if given.any() else np.cumsum(entries - exits - defaults)
            if defaults.max() > 1 and alive.sum() > 0:
                usual = defaults.mean() / (alive.mean() * (self.step / YEAR))
                row[:] = usual * np.geomspace(0.5, 2, len(row))
        return rates

    def kernel(self) -> Kernel:
        classes, k = len(self.rates), len(self.durations)
        constants = {
            "rates": np.array(self.rates, float),
            "generator": self._generator(),
            "start": self._start(),
            "years": self.step / YEAR,
            "outlook": self.outlook / YEAR,
            "learning": self.learning != "none",
            "memory": self.memory,
        }
        vector, table, counts = ("f8", (k,)), ("f8", (classes, k)), ("f8", (classes,))
        state = {"regimes": vector, "alive": counts, "sums": ("f8", em.shape(classes, k))}
        work = {
            "chain": markov_poisson.workspace(k),
            "generator": ("f8", (k, k)),
            **dict.fromkeys(("rates", "cases"), table),
            **dict.fromkeys(("at_risk", "defaults", "spread"), counts),
            **dict.fromkeys(("intensities", "scores"), vector),
        }
        return Kernel(step.step, constants, state, work)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """A row per step. A new name replaces each one that defaults."""
        years, chain, rates = self.step / YEAR, self._chain(), np.array(self.rates)
        path, ends = [rng.choice(len(chain), p=self._start())], [0.0]
        while True:
            ends.append(ends[-1] + rng.exponential(self.durations[path[-1]]))
            if ends[-1] > steps * years:
                break
            path.append(rng.choice(len(chain), p=chain[path[-1]] / chain[path[-1]].sum()))
        times = years * np.arange(steps + 1)
        readings: dict[str, Array] = {}
        hazards = np.cumsum(np.diff(ends, prepend=0) * rates[:, [0, *path]], axis=1)
        for hazard, *columns in zip(hazards, *(each.columns for each in self.inputs()), strict=True):
            chances = -np.expm1(-np.diff(np.interp(times, ends, hazard)))
            defaults = rng.binomial(SIMULATED_NAMES, chances).astype(float)
            counts = defaults, defaults.copy(), np.zeros(steps), np.full(steps, float(SIMULATED_NAMES))
            readings |= dict(zip(columns, counts, strict=True))
        regimes = np.array(path)[np.searchsorted(ends, times[1:]) - 1]
        return Simulation(readings, {"intensity": SIMULATED_NAMES * rates.sum(axis=0)[regimes]})
