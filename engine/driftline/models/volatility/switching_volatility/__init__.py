"""Stochastic volatility whose level switches between a calm and a turbulent regime (So, Lam and Li 1998).

    return = exp(h/2)·ε        ε is normal, Student-t or symmetric α-stable
    h' = m + φ·(h − m) + σ·η        m = μ + lift·s', and the regime s is a Markov chain on {0, 1}

`dynamics` holds the equations, `forecast` the outputs, and `learners` the steps.
"""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import RESIDUAL, SURPRISE, Kernel, Output, Rule, Simulation, with_sd
from driftline.declare.chart import Panel
from driftline.declare.fitting import Fitting, Free, Readings, typical_return
from driftline.declare.lag import delayed_outputs, lag_setting, with_particle_lag
from driftline.declare.limits import outlier_setting
from driftline.declare.model import learned_outputs
from driftline.families import returns, trading
from driftline.families.particle_volatility import LEARNING, OUTLIER_LIMIT, ParticleVolatility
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
HEAVY_OUTLIER_LIMIT = 200.0  # heavy tails expect large returns, and are not swayed by them
TAIL_INDEX_RANGE = {"student": (2.1, 100.0), "stable": (1.1, 1.99)}


class SwitchingVolatility(ParticleVolatility):
    name = "switching_volatility"
    summary = "Volatility with calm and turbulent regimes, and perhaps heavy tails."
    examples = (
        {},
        {"learning": "particle_learning", "step": "1d", "particles": 512},
        {"learning": "em", "tails": "stable", "filter": "auxiliary", "particles": 512},
    )
    state_settings = ("step", "tails")

    regimes: int = setting(2, "1 keeps to the calm regime.", ge=1, le=2)
    tails: Literal["normal", "student", "stable"] = setting("normal", "The law of ε.")
    learning: Literal["liu_west", "storvik", "particle_learning", "em", "none"] = setting(
        "liu_west", LEARNING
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
    lag: int = lag_setting()
    outlier_limit: float | None = outlier_setting(None)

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

    def outputs(self) -> tuple[Output, ...]:
        about = "The scale of the return, now: its standard deviation if tails are normal."
        volatility = with_sd("volatility", about, "fraction per √step")
        return (
            Output("log_return", "The return that was scored.", "fraction"),
            *volatility,
            Output("volatility_ratio", "`volatility` over its geometric mean in the last 500 steps or so."),
            Output("p_turbulent", "The probability of the turbulent regime."),
            Output("forecast_volatility", "The root mean square scale of the next return.", "fraction"),
            Output("forecast_q01", "The 1% quantile of the next return.", "fraction"),
            SURPRISE,
            RESIDUAL,
            Output("ess", "Effective sample size.", "particles"),
            *learned_outputs(LEARNED, "The parameters; null where the model has no use for one."),
            *trading.OUTPUTS,
            *delayed_outputs(self.lag, *volatility),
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
            distinct=True,
        )

    def kernel(self) -> Kernel:
        n, prior, family = self.particles, self.prior(), tails.FAMILIES.index(self.tails)
        vector, theta = ("f4", (n,)), ("f4", (dynamics.PARAMETERS, n))
        mu = 2 * math.log(self.long_run_volatility) if self.long_run_volatility else math.nan
        shape = 0.0 if self.tails == "normal" else tails.shape_of(family, self._tail_index())
        values = (
            self.persistence,
            self._lift(),
            self.vol_of_vol,
            1 - self.stay_calm,
            1 - self.stay_turbulent,
            shape,
        )
        k, usual_limit = learners.REGRESSORS, OUTLIER_LIMIT if self.tails == "normal" else HEAVY_OUTLIER_LIMIT
        constants = {
            "mu": mu,
            "table": prior.table(values, self.learning != "none", self.regimes == 2),
            "timed": self.step is not None,
            "family": family,
            "switching": self.regimes == 2,
            "auxiliary": self.filter == "auxiliary",
            "learning": self.learning != "none",
            "outlier_limit": self.outlier_limit or usual_limit,
            **prior.constants(),
            **sufficient.constants(self.learning, self.memory, k, prior.sums(), prior.dof, learners.SLOW),
        }
        state: dict[str, Any] = {
            "feed": returns.FEED,
            "market": trading.RECORD,
            "centre": "f8",
            "quiet": "i8",  # returns in a row far below the calm level
            "forecast": forecast.RECORD,
            "cloud": smc.cloud(n),
            "h": vector,
            "regime": vector,
        }
        work = {"cloud": smc.workspace(n, self.resampling), "size": "f8", "noise": vector}
        work |= {"before": ("f4", (2, n)), "values": ("f4", (1, n))}
        work |= sufficient.workspace(k, n, dynamics.PARAMETERS) | particle_learning.workspace(n)
        if self.learning in sufficient.LEARNERS:
            state["statistics"] = sufficient.record(learners.ROWS, n, dynamics.PARAMETERS)
            return with_particle_lag(Kernel(learners.SUFFICIENT, constants, state, work), self.lag)
        work |= liu_west.workspace(dynamics.PARAMETERS, n)
        return with_particle_lag(
            Kernel(learners.LIU_WEST, constants, state | {"theta": theta}, work), self.lag
        )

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
