"""Stochastic volatility with leverage.

    return = drift + exp(h/2)·ε
    h' = μ + φ·(h − μ) + σ·(ρ·ε + √(1 − ρ²)·η)        η ~ N(0, 1)

ε has mean 0 and variance 1, and is normal but for its skew.

`dynamics` holds the particle loops, and `learners` the ways to treat the parameters.
"""

import math
from typing import Any, Literal

import numpy as np

from driftline.declare import Input, Kernel, Model, Output, Rule, Simulation
from driftline.declare.chart import Panel
from driftline.declare.fitting import Fitting, Readings
from driftline.declare.lag import delayed_outputs, lag_setting
from driftline.declare.model import SEED
from driftline.declare.smoothing import Learned, Smoother
from driftline.families import returns
from driftline.filters.particle import smc
from driftline.learning import liu_west, particle_learning, storvik, sufficient
from driftline.models.volatility.volatility import dynamics, fitting, learners, smoothing
from driftline.numerics import skewed
from driftline.settings import setting

LEARNED = {
    "long_run_volatility": "the median volatility, exp(μ/2)",
    "persistence": "φ",
    "vol_of_vol": "σ",
    "rho": "ρ",
    "drift": "the mean return per step",
    "skew": "the lean of ε",
}


class Volatility(Model):
    name = "volatility"
    area = "Volatility"
    summary = "The volatility of a price, with its parameters learned on line."
    examples = (
        {},
        {"learning": "storvik", "filter": "auxiliary", "step": "1d", "particles": 512},
        {"learning": "none", "particles": 1024, "long_run_volatility": 0.01, "rho": -0.5},
    )

    learning: Literal["liu_west", "storvik", "particle_learning", "em", "none"] = setting(
        "liu_west", "How the six parameters below are learned. When they are, each sets its prior's centre."
    )
    long_run_volatility: float | None = setting(
        None,
        "Median volatility. Unset: taken from the first returns.",
        "fraction per √step",
        ge=1e-12,
        le=1e6,
    )
    persistence: float = setting(
        0.97, "φ: the share of a volatility shock left after a step.", ge=0.01, le=0.999
    )
    vol_of_vol: float = setting(0.2, "σ: the standard deviation of the log variance's move.", ge=0.01, le=2)
    rho: float = setting(0.0, "ρ: the correlation of a return with the next such move.", ge=-0.95, le=0.95)
    drift: float = setting(
        0.0, "The mean return. Only `liu_west` learns it.", "fraction per step", ge=-1, le=1
    )
    skew: float = setting(
        0.0, "Below 0, falls are larger than rises. Only `liu_west` learns it.", ge=-0.6, le=0.6
    )
    leverage: bool = setting(True, "False fixes ρ at 0.")
    memory: int = sufficient.MEMORY
    filter: Literal["bootstrap", "auxiliary"] = setting(
        "bootstrap", "The particle filter. `particle_learning` has its own."
    )
    resampling: smc.Resampling = smc.RESAMPLING
    particles: int = setting(2048, "Particles per key.", ge=16, le=2**18, multiple_of=4)
    lag: int = lag_setting()
    seed: int = SEED

    def inputs(self) -> tuple[Input, ...]:
        return returns.INPUTS

    def outputs(self) -> tuple[Output, ...]:
        learned = () if self.learning == "none" else LEARNED
        parameters = (
            Output("parameters", "The learned parameters.", parts=tuple(learned)),
            Output("spreads", "Their standard deviations.", parts=tuple(f"{name}_sd" for name in learned)),
        )
        return (
            *returns.OUTPUTS,
            *(parameters if learned else ()),
            *delayed_outputs(self.lag, *returns.VOLATILITY),
        )

    def chart(self) -> list[Panel]:
        return [*returns.PANELS]

    def alerts(self) -> dict[str, Rule]:
        return {"high_volatility": returns.HIGH_VOLATILITY}

    def warmup(self) -> int:
        return 100

    def smoother(self) -> Smoother | Learned:
        if self.learning == "none":
            return smoothing.smoother(self)
        return Learned(list(LEARNED), {"learning": "none"})

    def kernel(self) -> Kernel:
        return smoothing.lagged(self._live(), self)

    def _live(self) -> Kernel:
        n = self.particles
        vector, theta = ("f4", (n,)), ("f4", (dynamics.PARAMETERS, n))
        rho = self.rho if self.leverage else 0.0
        constants = {
            "mu": 2 * math.log(self.long_run_volatility) if self.long_run_volatility else math.nan,
            "phi": self.persistence,
            "sigma": self.vol_of_vol,
            "rho": rho,
            "drift": self.drift,
            "skew": self.skew,
            "leverage": self.leverage,
            "auxiliary": self.filter == "auxiliary",
            "quantiles": dynamics.quantile_table(),
        }
        state: dict[str, Any] = {
            "feed": returns.FEED,
            **dict.fromkeys(("next_h", "next_h_sd", "next_drift", "next_skew"), "f8"),
            "cloud": smc.cloud(n),
            "h": vector,
            "shock": vector,
        }
        work: dict[str, Any] = {
            "cloud": smc.workspace(n, self.resampling),
            "noise": vector,
            "deviation": vector,
            "over": theta,
        }
        if self.learning == "liu_west":
            work["jitter"] = liu_west.workspace(dynamics.PARAMETERS, n)
            work["floors"] = ("f8", (dynamics.PARAMETERS,))
            constants["floors"] = learners.spread_floors(self.leverage)
            return Kernel(learners.step_liu_west, constants, state | {"theta": theta}, work)
        if self.learning in sufficient.LEARNERS:
            prior = learners.storvik_prior(self.persistence, self.vol_of_vol, rho)
            dof = learners.STORVIK_PRIOR_DOF
            constants |= sufficient.constants(self.learning, self.memory, prior, dof, learners.SLOW)
            state |= {"centre": "f8", "statistics": sufficient.record(storvik.ROWS, n, dynamics.PARAMETERS)}
            work |= {"mean": vector, "variance": vector, "proposal": particle_learning.workspace(n)}
            work |= {"theta": theta, "before": ("f4", (2, n)), "spare": ("f8", (n,))}
            return Kernel(learners.step_sufficient, constants, state, work)
        return Kernel(learners.step_fixed, constants, state, work)

    def fitting(self, readings: Readings) -> Fitting:
        return fitting.declare(self, readings)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        phi, sigma, rho = self.persistence, self.vol_of_vol, self.rho * self.leverage
        shocks, noise = skewed.sample(rng, self.skew, steps), rng.standard_normal(steps)
        moves = sigma * (rho * shocks + math.sqrt(1 - rho**2) * noise)
        h = np.full(steps, rng.normal(0, sigma / math.sqrt(1 - phi**2)))
        for t in range(1, steps):
            h[t] = phi * h[t - 1] + moves[t - 1]
        volatility = (self.long_run_volatility or 0.01) * np.exp(h / 2)
        price = 100 * np.exp(np.cumsum(self.drift + volatility * shocks))
        return Simulation({"price": price}, {"volatility": volatility})
