"""Stochastic volatility with leverage.

    return = drift + exp(h/2)·ε
    h' = μ + φ·(h − μ) + σ·(ρ·ε + √(1 − ρ²)·η)        η ~ N(0, 1)

ε has mean 0 and variance 1, and is normal but for its skew.

`dynamics` holds the equations, and `learners` the ways to treat the parameters. The law of the next return is
in `forecast`, or by default in `calibration`.
"""

import math
from typing import Any, Literal

import numpy as np

from driftline.declare import Kernel, Output, Simulation
from driftline.declare.fitting import Fitting, Readings
from driftline.declare.lag import delayed_outputs, lag_setting, with_particle_lag
from driftline.declare.model import learned_outputs
from driftline.declare.smoothing import Learned, Smoother
from driftline.families import returns, trading
from driftline.families.particle_volatility import LEARNING, ParticleVolatility
from driftline.filters.particle import smc
from driftline.learning import liu_west, particle_learning, storvik, sufficient
from driftline.models.volatility.volatility import (
    calibration,
    dynamics,
    fitting,
    forecast,
    learners,
    smoothing,
)
from driftline.numerics import skewed
from driftline.settings import setting

LEARNED = ("long_run_volatility", "persistence", "vol_of_vol", "rho", "drift", "skew")


class Volatility(ParticleVolatility):
    name = "volatility"
    summary = "The volatility of a price, with its parameters learned on line."
    examples = (
        {},
        {"learning": "storvik", "filter": "auxiliary", "step": "1d", "particles": 512},
        {"learning": "none", "particles": 1024, "long_run_volatility": 0.01, "rho": -0.5},
    )

    learning: Literal["liu_west", "storvik", "particle_learning", "em", "none"] = setting(
        "liu_west", LEARNING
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
    lag: int = lag_setting()
    calibrate: bool | None = setting(
        None,
        "Forecast and score by a learned skewed t, not the model's own law. Unset: only with `liu_west`.",
    )

    def outputs(self) -> tuple[Output, ...]:
        learned = learned_outputs(() if self.learning == "none" else LEARNED)
        return (*returns.OUTPUTS, *learned, *trading.OUTPUTS, *delayed_outputs(self.lag, *returns.VOLATILITY))

    def smoother(self) -> Smoother | Learned:
        if self.learning == "none":
            return smoothing.smoother(self)
        return Learned(list(LEARNED), {"learning": "none"})

    def kernel(self) -> Kernel:
        return with_particle_lag(self._live(), self.lag)

    def _live(self) -> Kernel:
        n = self.particles
        vector, theta = ("f4", (n,)), ("f4", (dynamics.PARAMETERS, n))
        rho = self.rho if self.leverage else 0.0
        constants = {
            "mu": 2 * math.log(self.long_run_volatility) if self.long_run_volatility else math.nan,
            "table": learners.table(
                self.persistence, self.vol_of_vol, rho, self.drift, self.skew, self.leverage
            ),
            "stationary_sd": self.vol_of_vol / math.sqrt(1 - self.persistence**2),
            "learning": self.learning != "none",
            "timed": self.step is not None,
            "leverage": self.leverage,
            "auxiliary": self.filter == "auxiliary",
            "calibrate": self.learning == "liu_west" if self.calibrate is None else self.calibrate,
            "tails": forecast.tail_table(),
        }
        state: dict[str, Any] = {
            "feed": returns.FEED,
            "market": trading.RECORD,
            **dict.fromkeys(("next_h", "next_h_sd", "next_drift", "next_skew"), "f8"),
            "law": calibration.RECORD,
            "cloud": smc.cloud(n),
            "h": vector,
            "shock": vector,
        }
        work = {
            "cloud": smc.workspace(n, self.resampling),
            "law": calibration.WORKSPACE,
            "noise": vector,
            "values": ("f4", (1, n)),
            "over": theta,
        }
        if self.learning not in sufficient.LEARNERS:
            work |= liu_west.workspace(dynamics.PARAMETERS, n)
            if self.learning == "none":
                return Kernel(learners.FIXED, constants, state, work)
            return Kernel(learners.LIU_WEST, constants, state | {"theta": theta}, work)
        k, prior = learners.REGRESSORS, learners.storvik_prior(self.persistence, self.vol_of_vol, rho)
        constants |= sufficient.constants(
            self.learning, self.memory, k, prior, learners.STORVIK_PRIOR_DOF, learners.SLOW
        )
        state |= {"centre": "f8", "statistics": sufficient.record(storvik.rows(k), n, dynamics.PARAMETERS)}
        work |= sufficient.workspace(k, n, dynamics.PARAMETERS) | particle_learning.workspace(n)
        return Kernel(learners.SUFFICIENT, constants, state, work | {"before": ("f4", (2, n))})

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
