"""Volatility with jumps that strike price and variance together (Eraker, Johannes and Polson 2003).

    return = drift + √V·ε + J·ξ                         J ~ Bernoulli(λ)    ξ ~ N(m·√θ, s²·θ)
    V' = θ + φ·(V − θ) + σ·√(θV)·η + J·ζ                corr(ε, η) = ρ      ζ exponential with mean j·θ

Sizes are relative to θ, so one set of defaults suits returns of any scale.
"""

import math
from typing import Any, Literal

import numpy as np

from driftline.declare import Fitting, Free, Kernel, Output, Readings, Rule, Simulation
from driftline.declare.chart import Panel
from driftline.declare.fitting import typical_return
from driftline.declare.model import learned_outputs
from driftline.families import returns, trading
from driftline.families.particle_volatility import LEARNING, ParticleVolatility
from driftline.filters.particle import smc
from driftline.learning import liu_west
from driftline.models.volatility.jump_volatility import forecast, parameters, step
from driftline.settings import setting


class JumpVolatility(ParticleVolatility):
    name = "jump_volatility"
    summary = "The volatility of a price that also jumps, and the chance that it just did."

    learning: Literal["liu_west", "none"] = setting("liu_west", LEARNING)
    long_run_volatility: float | None = setting(
        None,
        "√θ, the volatility without jumps. Unset: from the first returns.",
        "fraction per √step",
        ge=1e-12,
        le=1e6,
    )
    persistence: float = setting(
        0.97, "φ: the share of a variance shock left after a step.", ge=0.01, le=0.999
    )
    vol_of_vol: float = setting(0.15, "σ: the variance's relative move at θ.", ge=0, le=1)
    rho: float = setting(0.0, "ρ: the correlation of a return with that move.", ge=-0.95, le=0.95)
    drift: float = setting(0.0, "The mean return without jumps.", "fraction per step", ge=-1, le=1)
    jump_rate: float = setting(0.01, "λ: the probability of a jump.", "per step", ge=0, le=0.2)
    jump_mean: float = setting(0.0, "m: a jump's mean.", "long-run volatilities", ge=-20, le=20)
    jump_sd: float = setting(4.0, "s: its standard deviation.", "long-run volatilities", ge=0.5, le=30)
    variance_jump: float = setting(
        1.0, "j: its mean effect on the variance.", "long-run variances", ge=0, le=20
    )
    particles: int = smc.particles_setting(1024)

    def outputs(self) -> tuple[Output, ...]:
        learned = learned_outputs(parameters.NAMES, "The parameters, learned or given.")
        return (
            Output("p_jump", "The probability that this return held a jump."),
            *returns.OUTPUTS,
            *learned,
            *trading.OUTPUTS,
        )

    def chart(self) -> list[Panel]:
        return [*returns.PANELS, Panel("Jump", probabilities=["p_jump"])]

    def alerts(self) -> dict[str, Rule]:
        jump = Rule(output="p_jump", above=0.9, message="Price jump", include=("log_return", "volatility"))
        return {"jump": jump, "high_volatility": returns.HIGH_VOLATILITY}

    def kernel(self) -> Kernel:
        n, k, learning = self.particles, len(parameters.NAMES), self.learning != "none"
        unit = self.long_run_volatility or math.nan
        table = parameters.table(dict(self) | {"long_run_volatility": unit}, learning)
        constants = {
            "mu": 2 * math.log(unit),
            "table": table,
            "learning": learning,
            "timed": self.step is not None,
        }
        state: dict[str, Any] = {"feed": returns.FEED, "forecast": forecast.RECORD, "cloud": smc.cloud(n)}
        state |= {"market": trading.RECORD, "variance": ("f4", (n,)), "free": ("f4", (k, n))}
        work = {
            "cloud": smc.workspace(n, self.resampling),
            "taken": "f8",
            "noise": ("f4", (3, n)),
            "p_jump": ("f4", (n,)),
        }
        return Kernel(step.step, constants, state, work | liu_west.workspace(k, n))

    def fitting(self, readings: Readings) -> Fitting:
        typical = typical_return(readings)
        free = [Free("long_run_volatility", typical), Free("drift", scale=typical / 10)]
        free += [Free(name) for name in parameters.NAMES if name not in ("long_run_volatility", "drift")]
        return Fitting(free, fixed={"learning": "none"}, exact=False)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        shocks, noise = rng.standard_normal((2, steps))
        moves = self.vol_of_vol * (self.rho * shocks + math.sqrt(1 - self.rho**2) * noise)
        jumped = rng.random(steps) < self.jump_rate
        lifts = jumped * rng.exponential(self.variance_jump, steps)
        v = np.ones(steps)  # V/θ
        for t in range(steps - 1):
            moved = 1 + self.persistence * (v[t] - 1) + math.sqrt(v[t]) * moves[t]
            v[t + 1] = max(moved, step.LOWEST_VARIANCE) + lifts[t]
        unit = self.long_run_volatility or 0.01
        sizes = np.sqrt(v) * shocks + jumped * rng.normal(self.jump_mean, self.jump_sd, steps)
        price = 100 * np.exp(np.cumsum(self.drift + unit * sizes))
        return Simulation({"price": price}, {"volatility": unit * np.sqrt(v)})
