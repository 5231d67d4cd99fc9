"""When to buy and sell an asset whose log price reverts to a level (Sohn and Zhang 2013).

    dX = speed·(log levels[i] − X)·dt + volatilities[i]·dW        X = log price; i is a hidden regime

The thresholds maximise the discounted profit of holding one unit or none, when each trade costs a share
`cost` of the price. With no parameters given there is one regime, which is learned.

Sohn and Zhang average the level and the variance over the regimes' long-run law. That loses money unless
switching is far faster than `speed`, so here the average is over the filtered probabilities: their rule
where switching is fast, and each regime's own thresholds where it is slow. In between it is a heuristic.
"""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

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
    with_sd,
)
from driftline.declare.fitting import change_variance
from driftline.declare.limits import outlier_setting, stuck_setting
from driftline.declare.matrices import Vector, as_vector
from driftline.learning.moments import MOMENTS
from driftline.models.decisions.mean_reversion import speeds, step, thresholds
from driftline.numerics.jit import Array
from driftline.settings import setting

SMALLEST, LARGEST = 1e-100, 1e100
SIMULATED = {"speed": 0.1, "levels": [100.0], "volatilities": [0.01]}


class MeanReversion(Model):
    name = "mean_reversion"
    area = "Decisions"
    summary = "Buy and sell thresholds for a price that reverts to a level, after costs."

    cost: float = setting(0.001, "What each buy or sell costs.", "fraction of the price", ge=0, le=0.5)
    discount: float = setting(
        0.0, "The rate at which later profit counts for less.", "per step", ge=0, le=1e3
    )
    speed: float | None = setting(
        None, "ln 2 over the half-life of a deviation. Unset: learned.", "per step", ge=1e-9, le=1e3
    )
    levels: Vector | None = setting(None, "The level in each of one or two regimes. Unset: learned.", "price")
    volatilities: Vector | None = setting(None, "Their volatilities. Unset: learned.", "fraction per √step")
    durations: Vector | None = setting(None, "With two regimes, how long each lasts on average.", "steps")
    confidence: float = setting(0.75, "The `p_reverting` at which trading starts.", ge=0, lt=1)
    memory: float = setting(2500.0, "How long learning remembers.", "steps", ge=20, le=1e9)
    stuck_after: int = stuck_setting(4)
    outlier_limit: float = outlier_setting(10.0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({self.speed is None, self.levels is None, self.volatilities is None}) > 1:
            raise ValueError("speed, levels and volatilities: set all three, or none to have them learned")
        regimes = 1 if self.levels is None else len(self.levels)
        if regimes not in (1, 2):
            raise ValueError("levels: should have one or two numbers")
        if (self.durations is None) == (regimes == 2):
            raise ValueError("durations: should be set if there are two levels, and only then")
        for name in ("levels", "volatilities", "durations"):
            if (given := getattr(self, name)) is not None:
                values = as_vector(name, given, regimes)
                if values.min() < SMALLEST or values.max() > LARGEST:
                    raise ValueError(f"{name}: should all be from {SMALLEST:g} to {LARGEST:g}")
        return self

    def inputs(self) -> tuple[Input, ...]:
        return (Input("price", "A price, or a ratio of prices.", positive=True, scored_as="log_return"),)

    def outputs(self) -> tuple[Output, ...]:
        return (
            Output("buy_below", "Buy below this. Null while no trade is called for.", "price"),
            Output("sell_above", "Sell at or above this; or at once, if it is null.", "price"),
            Output("position", "1 while the asset is held, else 0."),
            Output("trade", "1 for a buy at this price, −1 for a sell, else 0."),
            Output("profit", "The gain of one account that made every trade, after costs.", "fraction"),
            *with_sd("level", "What the price reverts to, if it does.", "price"),
            Output("p_reverting", "While learning: the probability of reversion, against a random walk."),
            Output("p_regime_2", "With two regimes: the probability of the second."),
            Output("speed", "The speed, learned or given.", "per step"),
            Output("volatility", "The volatility, learned or filtered.", "fraction per √step"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Thresholds", ["price"], ["buy_below", "sell_above"]),
            Panel("Level", estimates=["level"]),
            Panel("Profit", estimates=["profit"]),
            Panel(
                "Probability", probabilities=["p_regime_2" if self.durations else "p_reverting", "position"]
            ),
        ]

    def alerts(self) -> dict[str, Rule]:
        shown = ("buy_below", "sell_above", "profit")
        return {
            "buy": Rule(output="trade", above=0.5, severity="info", message="Buy", include=shown),
            "sell": Rule(output="trade", below=-0.5, severity="info", message="Sell", include=shown),
        }

    def warmup(self) -> int:
        return 0

    def fitting(self, readings: Readings) -> Fitting:
        logs = np.log(readings["price"])
        logs = logs[np.isfinite(logs)] if np.isfinite(logs).any() else np.zeros(1)
        level, variance = math.exp(np.median(logs)), change_variance(logs)
        spread, positive = max(logs.var(), variance), (SMALLEST, LARGEST)
        free = [
            Free("speed", variance / (2 * spread), when="always"),
            Free("levels", [level], scale=level * math.sqrt(spread), within=positive, when="always"),
            Free("volatilities", [math.sqrt(variance)], within=positive, when="always"),
        ]
        return Fitting([*free, Free("durations", within=positive, when="always")] if self.durations else free)

    def _leaving(self) -> Array:
        """The rate of leaving each regime. A lone regime is a first that is never left."""
        return 1 / np.array(self.durations) if self.durations else np.array([0.0, 1.0])

    def kernel(self) -> Kernel:
        leaving = self._leaving()
        constants = {
            "learning": self.speed is None,
            "speed": self.speed or 0.0,
            "levels": np.resize(np.log(self.levels or 1.0), 2),
            "variances": np.resize(np.square(self.volatilities or 0.0), 2),
            "switching": leaving.sum(),
            "share": leaving[0] / leaving.sum(),  # of the second regime, in the long run
            "speeds": speeds.GRID,
        } | {name: getattr(self, name) for name in ("cost", "discount", "confidence", "memory")}
        pair = ("f8", (2,))
        state = {"feed": step.FEED, "moves": MOMENTS, "regimes": pair, "bank": speeds.BANK}
        state |= {"band": thresholds.BAND, "convinced": "i8", "position": "f8", "log_wealth": "f8"}
        return Kernel(step.step, constants, state, {"scores": pair, "weights": ("f8", speeds.GRID.shape)})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """The regime halfway through a step drives all of it, as the filter takes it to."""
        given = SIMULATED if self.speed is None else self.model_dump()
        speed, levels, volatilities = (np.array(given[name]) for name in SIMULATED)
        leaving, halves = self._leaving(), np.arange(2 * steps)
        redrawn = rng.random(2 * steps) < -math.expm1(-leaving.sum() / 2)
        draws = (rng.random(2 * steps) < leaving[0] / leaving.sum()).astype(int)
        midway, regimes = draws[np.maximum.accumulate(halves * redrawn)].reshape(steps, 2).T
        kept, logs = math.exp(-speed), np.log(levels)
        noise = volatilities[midway] * math.sqrt(-math.expm1(-2 * speed) / (2 * speed))
        path = [logs[midway[0]]]
        for push in rng.normal((1 - kept) * logs[midway], noise).tolist():
            path.append(kept * path[-1] + push)
        return Simulation({"price": np.exp(path[1:])}, {"level": levels[regimes]})
