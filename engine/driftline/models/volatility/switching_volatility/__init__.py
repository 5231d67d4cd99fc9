"""Stochastic volatility whose level switches between a calm and a turbulent regime (So, Lam and Li 1998).

    return = exp(h/2)·ε        ε is normal, Student-t or symmetric α-stable
    h' = m + φ·(h − m) + σ·η        m = μ + lift·s', and the regime s is a Markov chain on {0, 1}

`dynamics` holds the particle loops, `forecast` the next return's law, and `learners` the steps.
"""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, Input, Kernel, Model, Output, Rule, Simulation
from driftline.declare.chart import Panel
from driftline.declare.fitting import Fitting, Free, Readings, typical_return
from driftline.declare.model import SEED
from driftline.families import returns
from driftline.filters.particle import smc
from driftline.learning import liu_west, particle_learning, sufficient
from driftline.models.volatility.switching_volatility import dynamics, forecast, learners
from driftline.models.volatility.switching_volatility.prior import Prior
from driftline.numerics import tails
from driftline.numerics.jit import Array
from driftline.settings import setting

LEARNED = (
    "long_run_volatility",
    "persistence",
    "regime_ratio",
    "vol_of_vol",
    "stay_calm",
    "stay_turbulent",
    "tail_index",
)
USUAL_TAIL_INDEX = {"normal": math.nan, "student": 10.0, "stable": 1.9}
TAIL_INDEX_RANGE = {"student": (2.1, 100.0), "stable": (1.1, 1.99)}


class SwitchingVolatility(Model):
    name = "switching_volatility"
    area = "Volatility"
    summary = "Volatility with calm and turbulent regimes, and perhaps heavy tails."
    examples = (
        {},
        {"learning": "particle_learning", "step": "1d", "particles": 512},
        {"learning": "em", "tails": "stable", "filter": "auxiliary", "particles": 512},
    )

    regimes: int = setting(2, "1 keeps to the calm regime.", ge=1, le=2)
    tails: Literal["normal", "student", "stable"] = setting("normal", "The law of ε.")
    learning: Literal["liu_west", "storvik", "particle_learning", "em", "none"] = setting(
        "liu_west", "How the seven parameters below are learned. When they are, each sets its prior's centre."
    )
    long_run_volatility: float | None = setting(
        None,
        "Median volatility when calm. Unset: the first returns count as calm.",
        "fraction per √step",
        ge=1e-12,
        le=1e6,
    )
    regime_ratio: float = setting(
        2.5, "Median volatility when turbulent, over that when calm.", ge=1.1, le=100
    )
    persistence: float = setting(
        0.9, "φ: the share of a volatility shock left after a step.", ge=0.01, le=0.999
    )
    vol_of_vol: float = setting(0.25, "σ: the standard deviation of the log variance's move.", ge=0.01, le=2)
    stay_calm: float = setting(0.995, "The chance that a calm step follows a calm one.", ge=0.5, le=0.99999)
    stay_turbulent: float = setting(0.99, "The same for turbulent steps.", ge=0.5, le=0.99999)
    tail_index: float | None = setting(
        None,
        "Student's ν, 2.1 to 100, or the stable α, 1.1 to 1.99. Unset: 10 or 1.9. Only `liu_west` learns it.",
    )
    memory: int = sufficient.MEMORY
    filter: Literal["bootstrap", "auxiliary"] = setting(
        "bootstrap", "The particle filter. `particle_learning` has its own."
    )
    resampling: smc.Resampling = smc.RESAMPLING
    particles: int = setting(2048, "Particles per key.", ge=16, le=2**18, multiple_of=4)
    seed: int = SEED

    @model_validator(mode="after")
    def _check_tails(self) -> Self:
        if self.tails == "normal":
            if self.tail_index is not None:
                raise ValueError("tail_index: normal tails have none; set `tails` to student or stable")
            return self
        if self.learning == "particle_learning":
            raise ValueError(f"learning: particle_learning needs normal tails, not {self.tails}; try storvik")
        low, high = TAIL_INDEX_RANGE[self.tails]
        if not low <= self._tail_index() <= high:
            raise ValueError(f"tail_index: should be {low} to {high} for {self.tails}, not {self.tail_index}")
        return self

    def _tail_index(self) -> float:
        return USUAL_TAIL_INDEX[self.tails] if self.tail_index is None else self.tail_index

    def _lift(self) -> float:
        return 2 * math.log(self.regime_ratio)

    def _turbulent_share(self) -> float:
        return (self.regimes - 1) * (1 - self.stay_calm) / (2 - self.stay_calm - self.stay_turbulent)

    def inputs(self) -> tuple[Input, ...]:
        return returns.INPUTS

    def outputs(self) -> tuple[Output, ...]:
        return (
            Output("log_return", "The return that was scored.", "fraction"),
            Output(
                "volatility",
                "The scale of the return, now: its standard deviation if tails are normal.",
                "fraction per √step",
            ),
            Output("volatility_sd", "Its standard deviation.", "fraction per √step"),
            Output("volatility_ratio", "`volatility` over its geometric mean in the last 500 steps or so."),
            Output("p_turbulent", "The probability of the turbulent regime."),
            Output("forecast_volatility", "The root mean square scale of the next return.", "fraction"),
            Output("forecast_q01", "The 1% quantile of the next return.", "fraction"),
            Output("surprise", "How far this return fell from its forecast.", "normal deviations"),
            RESIDUAL,
            Output("ess", "Effective sample size.", "particles"),
            Output("parameters", "The parameters; null where the model has no use for one.", parts=LEARNED),
            Output("spreads", "Their standard deviations.", parts=tuple(f"{name}_sd" for name in LEARNED)),
        )

    def chart(self) -> list[Panel]:
        return [*returns.PANELS, Panel("Regime", probabilities=["p_turbulent"])]

    def alerts(self) -> dict[str, Rule]:
        turbulent = Rule(
            output="p_turbulent",
            above=0.9,
            clear=0.5,
            min_duration=2,
            message="Turbulent regime",
            include=("volatility", "forecast_q01"),
        )
        return {"high_volatility": returns.HIGH_VOLATILITY, "turbulent": turbulent}

    def warmup(self) -> int:
        return 100

    def prior(self) -> Prior:
        """Centred on the settings. It doubts that turbulence lasts, so a steady series counts as calm."""
        pull, lift = 1 - self.persistence, self._lift()
        return Prior(
            mean=(0, -pull, pull * lift),
            sd=(1.5 * pull + 0.01, 0.7 * pull + 0.005, 0.3 * pull * lift),
            tie=lift,
            sigma=self.vol_of_vol,
            dof=10,
            leaves=(1, 4),
            times=(1 / (1 - self.stay_calm), 4 / (1 - self.stay_turbulent)),
            first_turbulent=self._turbulent_share() if self.long_run_volatility else 0,
            first_h=(0, lift),
            first_h_sd=self.vol_of_vol / math.sqrt(1 - self.persistence**2),
        )

    def kernel(self) -> Kernel:
        n, prior, family = self.particles, self.prior(), tails.FAMILIES.index(self.tails)
        vector, theta = ("f4", (n,)), ("f4", (dynamics.PARAMETERS, n))
        mu = 2 * math.log(self.long_run_volatility) if self.long_run_volatility else math.nan
        shape = 0.0 if self.tails == "normal" else tails.shape_of(family, self._tail_index())
        leaves = (1 - self.stay_calm, 1 - self.stay_turbulent)
        constants = {
            "mu": mu,
            "given": np.array([0, self.persistence, self._lift(), self.vol_of_vol, *leaves, shape]),
            "family": family,
            "switching": self.regimes == 2,
            "auxiliary": self.filter == "auxiliary",
            "fixed": self.learning == "none",
            **prior.constants(),
            **sufficient.constants(self.learning, self.memory, prior.sums(), prior.dof, learners.SLOW),
        }
        state: dict[str, Any] = {
            "feed": returns.FEED,
            "centre": "f8",
            "forecast": forecast.RECORD,
            "cloud": smc.cloud(n),
            "h": vector,
            "regime": vector,
        }
        work: dict[str, Any] = {
            "cloud": smc.workspace(n, self.resampling),
            **dict.fromkeys(("noise", "mean", "variance"), vector),
            "before": ("f4", (2, n)),
        }
        if self.learning in sufficient.LEARNERS:
            state["statistics"] = sufficient.record(learners.ROWS, n, dynamics.PARAMETERS)
            work |= {"theta": theta, "spare": ("f8", (n,)), "proposal": particle_learning.workspace(n)}
            return Kernel(learners.step_sufficient, constants, state, work)
        work["jitter"] = liu_west.workspace(dynamics.PARAMETERS, n)
        return Kernel(learners.step_carried, constants, state | {"theta": theta}, work)

    def fitting(self, readings: Readings) -> Fitting:
        start = typical_return(readings) / self.regime_ratio ** self._turbulent_share()
        free = [Free("long_run_volatility", start), Free("persistence"), Free("vol_of_vol")]
        if self.regimes == 2:
            free += [Free("regime_ratio"), Free("stay_calm"), Free("stay_turbulent")]
        if self.tails != "normal":
            free.append(Free("tail_index", self._tail_index(), within=TAIL_INDEX_RANGE[self.tails]))
        return Fitting(free, fixed={"learning": "none"}, exact=False)

    def hidden_path(self, steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Simulated regimes and volatilities."""
        phi, sigma, lift = self.persistence, self.vol_of_vol, self._lift()
        rises = ((1 - self.stay_calm) * (self.regimes - 1), self.stay_turbulent)
        regime = int(rng.random() < self._turbulent_share())
        h, path = rng.normal(lift * regime, sigma / math.sqrt(1 - phi**2)), np.zeros((2, steps))
        for t, (draw, noise) in enumerate(zip(rng.random(steps), rng.normal(0, sigma, steps), strict=True)):
            regime = int(draw < rises[regime])
            h = lift * regime + phi * (h - lift * regime) + noise
            path[:, t] = regime, h
        return path[0], (self.long_run_volatility or 0.01) * np.exp(path[1] / 2)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        _, volatility = self.hidden_path(steps, rng)
        shocks = tails.sample(tails.FAMILIES.index(self.tails), self._tail_index(), steps, rng)
        return Simulation({"log_return": volatility * shocks}, {"volatility": volatility})
