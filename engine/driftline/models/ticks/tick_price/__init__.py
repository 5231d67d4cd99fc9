"""The value behind trade prices, under microstructure noise (Zeng 2003; Zhu and Huang 2013).

    value' = value·(1 + N(0, σ²·dt) + Poisson(λ·dt) jumps, each N(μ_J, σ_J²))
    price = cluster(round(value) + v)        P(v) = 1 − ρ at 0, else (1 − ρ)·ρ^|v|/2, in ticks

Clustering moves a price that is not round to the nearest round one of some kind. `loglik` spreads a
price's probability over its tick. A price between ticks is its own tick, and does not cluster.

Zhu and Huang use particles, which are all lost after a gap. Here the value is a mixture of normals,
one for each half tick. Unset parameters follow the slope of the likelihood.
"""

import math
from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, SURPRISE, Input, Kernel, Model, Output, Rule, Simulation, with_sd
from driftline.declare.chart import Panel
from driftline.declare.fitting import Fitting, Free, Readings
from driftline.declare.limits import outlier_setting, stuck_setting
from driftline.declare.matrices import Vector
from driftline.declare.target import Target
from driftline.guards.flat_line import with_flat_line
from driftline.learning import recursive_ml
from driftline.models.ticks.tick_price import step
from driftline.models.ticks.tick_price.clustering import KINDS, convention_for
from driftline.models.ticks.tick_price.step import MOST_TICKS, PARAMETERS, USUAL_TICK
from driftline.numerics.jit import Array
from driftline.settings import setting

SLOWER = 10  # noise and clustering have this many times the memory of volatility


class TickPrice(Model):
    name = "tick_price"
    area = "Ticks"
    summary = "The value behind trade prices that are rounded, noisy and clustered."

    tick_size: float | None = setting(
        None,
        "The least step between quoted prices. Unset: 0.01, or the smaller power of ten that prices show.",
        "price",
        ge=1e-12,
        le=1e6,
    )
    volatility: float | None = setting(
        None, "σ: the value's volatility. Unset: learned.", "fraction per √step", ge=1e-12, le=1
    )
    noise: float | None = setting(
        None, "ρ/(1 − ρ): the mean size of the noise. Unset: learned.", "ticks", ge=1e-3, le=1e6
    )
    clustering: Vector | None = setting(
        None,
        "The chances that a price moves to an odd multiple of 5 ticks, and to a multiple of 10. For ticks of "
        "1/8, 1/16 and so on: to an odd multiple of 2, of 4, and a multiple of 8. Unset: learned.",
    )
    jump_rate: float = setting(0.001, "λ: how often the value jumps; 0 for never.", "per step", ge=0, le=1)
    jump_mean: float = setting(0.0, "μ_J: the mean of a jump.", "fraction", ge=-0.5, le=0.5)
    jump_sd: float = setting(0.005, "σ_J: its standard deviation.", "fraction", ge=1e-9, le=0.5)
    memory: float = setting(200, "How far back the learned volatility looks.", "trades", ge=20, le=1e9)
    stuck_after: int | None = stuck_setting(30)
    outlier_limit: float | None = outlier_setting(6.0)

    @model_validator(mode="after")
    def _check_clustering(self) -> Self:
        kinds = len(convention_for(self._tick).usual)
        if self.clustering is not None and len(self.clustering) != kinds:
            raise ValueError(f"clustering needs {kinds} chances when tick_size is {self._tick:g}")
        if self.clustering is not None and (min(self.clustering) < 0 or sum(self.clustering) >= 1):
            raise ValueError("clustering needs chances of 0 or more, that add up to less than 1")
        return self

    @property
    def _tick(self) -> float:
        return self.tick_size or USUAL_TICK

    def inputs(self) -> tuple[Input, ...]:
        return (Input("price", "The price of a trade.", positive=True),)

    def outputs(self) -> tuple[Output, ...]:
        return (
            *with_sd("value", "The value behind the price.", "price"),
            Output("p_jump", "The probability that the value jumped since the last trade."),
            replace(SURPRISE, description="How unlikely this price was."),
            Output("volatility", "The value's volatility, as given or learned.", "fraction per √step"),
            Output("noise", "The mean size of the noise, as given or learned.", "ticks"),
            Output("clustering", "The chance that a price moves to a rounder one, as given or learned."),
            Output("tick_size", "The tick, as given or learned.", "price"),
            Output("off_tick", "The share of the last 50 new prices or so that fell between ticks."),
            replace(RESIDUAL, description="Φ⁻¹ of the chance of a lower price, with ties split at random."),
        )

    def targets(self) -> tuple[Target, ...]:
        return (Target("value", "value", ahead=False),)

    def chart(self) -> list[Panel]:
        return [
            Panel("Value", ["price"], ["value"]),
            Panel("Volatility", estimates=["volatility"]),
            Panel("Jump", probabilities=["p_jump"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        jump = Rule(output="p_jump", above=0.999, clear=0.5, message="Jump", include=("value",))
        rules = {"outlier": Rule(output="surprise", above=6, clear=3, message="Outlier", include=("value",))}
        if self.jump_rate:
            rules["jump"] = jump
        if self.tick_size:
            rules["off_tick"] = Rule(
                output="off_tick", above=step.MOSTLY, clear=0.3, message="tick_size looks too large"
            )
        return rules

    def refusals(self) -> dict[int, str]:
        return {step.TOO_LARGE: f"price is more than {MOST_TICKS:g} times tick_size"}

    def kernel(self) -> Kernel:
        convention, chances = convention_for(self._tick), np.array(self.clustering or [])
        odds = np.pad(chances / (1 - chances.sum()), (0, KINDS - len(chances)))
        kinds = [self.clustering is None and kind < len(convention.usual) for kind in range(KINDS)]
        constants = {
            "targets": convention.targets(),
            "tick_size": self.tick_size or 0.0,
            "cycle": len(convention.kinds),
            "given": np.array([self.volatility or 0.0, self.noise or 0.0, *odds]),
            "learned": np.array([self.volatility is None, self.noise is None, *kinds], int),
            "needs_seeds": self.volatility is None or self.noise is None,
            "start": np.log([1e-4, 0.25] + [0.05] * KINDS),
            "bounds": np.log([[1e-12, 1], [0.01, 1e6]] + [[0.002, 20]] * KINDS),
            "fading": 1 / (self.memory * np.array([1] + [SLOWER] * (PARAMETERS - 1))),
            "jump_rate": self.jump_rate,
            "jump_mean": self.jump_mean,
            "jump_sd": self.jump_sd,
        }
        state = {
            "last": "f8",  # price; 0 before the first
            "tick": "f8",  # in which that and the mixtures are measured
            "changes": "i8",  # of price, since that tick was taken up
            "waited": "f8",  # steps since the filters last moved
            "repeats": "i8",
            "wild": "i8",
            "lost": "f8",
            "off_tick": "f8",
            "seeds": "i8",
            "seed_size": "f8",
            "seed_time": "f8",
            "mixtures": ("f8", (PARAMETERS + 1, 3, step.BINS)),  # each filter's weights, means and variances
            "ascent": recursive_ml.record(PARAMETERS),
        }
        work = {
            "bins": ("f8", (3, step.BINS)),
            "values": ("f8", (PARAMETERS,)),
            "chances": ("f8", (KINDS + 1,)),
            "forecast": ("f8", (step.BINS + 1, 3)),  # a weight, mean and sd for a jump, and for each bin
            "ascent": recursive_ml.workspace(PARAMETERS),
        } | dict.fromkeys(("heights", "masses"), ("f8", (2 * step.NEAR + 1,)))
        live = Kernel(step.step, constants, state, work)
        return with_flat_line(live, self) if constants["needs_seeds"] else live

    def fitting(self, readings: Readings) -> Fitting:
        prices = readings["price"][np.isfinite(readings["price"])]
        level = float(np.median(prices)) if len(prices) else 1.0
        moves = np.abs(prices[20:] - prices[:-20])  # over 20 trades, noise matters little
        move = float(np.median(moves[moves > 0])) / math.sqrt(20) if moves.any() else self._tick
        chances = [0.05] * len(convention_for(self._tick).usual)
        free = [
            Free("volatility", min(move / level, 0.5)),
            Free("noise", min(max(0.3 * move / self._tick, 0.2), 1e5)),
            Free("clustering", chances, within=(0, 0.9)),
        ]
        jumps = [Free("jump_rate", when="asked"), Free("jump_mean", scale=self.jump_sd, when="asked")]
        return Fitting([*free, *jumps, Free("jump_sd", when="asked")])

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        return self._trades(np.ones(steps), rng)

    def _trades(self, waits: Array, rng: np.random.Generator) -> Simulation:
        """A trade after each of these numbers of steps."""
        convention, noise = convention_for(self._tick), self.noise or 0.25
        variances, jumps = (self.volatility or 4.6e-4) ** 2 * waits, rng.poisson(self.jump_rate * waits)
        factors = np.fmax(1 + rng.normal(jumps * self.jump_mean, np.sqrt(jumps) * self.jump_sd), 0.01)
        start = max(28.0, 100 * self._tick) if self._tick >= 0.01 else 2800 * self._tick
        value = start * np.exp(np.cumsum(rng.normal(-variances / 2, np.sqrt(variances)) + np.log(factors)))
        errors = (rng.geometric(1 / (1 + noise), len(waits)) - 1) * rng.choice([-1, 1], len(waits))
        ticks = np.rint(np.fmin(value / self._tick, MOST_TICKS)).astype(int) + errors
        ticks = convention.cluster(ticks, np.array(self.clustering or convention.usual), rng)
        return Simulation({"price": np.round(np.fmax(ticks, 1) * self._tick, 12)}, {"value": value})
