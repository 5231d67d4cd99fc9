"""A short rate whose variance is hidden, and reverts to a mean (Fong and Vasicek 1991).

    dr = κ·(μ − r)·dt + √V·dW        dV = λ·(v̄ − V)·dt + τ·√V·dZ

V is held through each interval, and W and Z are independent. The grid filter has its nodes along
√V, whose move is the folded normal that gives V its exact mean and variance (Andersen 2008). The
extended Kalman filter reads the log of the squared residual (Théoret, Rostan and El Moussadek 2004).
Rounding both ends of a change adds tick²/6 to its variance, so that no change at all is not a V of 0.
"""

import math
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import (
    RESIDUAL,
    SURPRISE,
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
from driftline.declare.limits import outlier_setting, restart_setting
from driftline.declare.smoothing import Smoother, Trace
from driftline.families import returns
from driftline.families.lattice_smoothing import lattice_smoother
from driftline.filters.discrete import fixed_grid
from driftline.filters.gaussian.system import autoregression
from driftline.guards.flat_line import with_flat_line
from driftline.models.rates.fong_vasicek.step import LARGEST_RATE, TOO_LARGE, rate_move, root_move, step
from driftline.numerics.jit import Array
from driftline.settings import setting


class FongVasicek(Model):
    name = "fong_vasicek"
    area = "Rates"
    summary = "The volatility of a short-term interest rate, from quotes in coarse ticks."
    state_settings = ("step", "filter")

    long_run_volatility: float | None = setting(
        None, "√v̄: the root of the mean variance. Unset: learned.", "rate per √step", ge=1e-12, le=1e6
    )
    persistence: float = setting(
        0.97, "exp(−λ): the share of a variance shock left after a step.", ge=0.01, le=0.999
    )
    dispersion: float = setting(
        1.2, "τ/√(2λv̄): the variance's long-run standard deviation over its mean.", ge=0.2, le=1.414
    )
    reversion: float = setting(
        0.0, "κ: how fast the rate returns to `long_run_rate`.", "per step", ge=0, le=5
    )
    long_run_rate: float | None = setting(
        None, "μ. Needed if `reversion` is above 0.", "rate", ge=-LARGEST_RATE, le=LARGEST_RATE
    )
    tick_size: float | None = setting(
        None, "What quotes are rounded to. Unset: the smallest change so far.", "rate", ge=0, le=1e6
    )
    filter: Literal["grid", "ekf"] = setting("grid", "`ekf` is quicker, and far less accurate.")
    outlier_limit: float = outlier_setting(12.0)
    restart_after: int = restart_setting(3)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reversion and self.long_run_rate is None:
            raise ValueError("long_run_rate: should be set, since reversion is above 0")
        return self

    def inputs(self) -> tuple[Input, ...]:
        return (Input("rate", "The interest rate, in any unit. It may be negative."),)

    def outputs(self) -> tuple[Output, ...]:
        return (
            Output("change", "The change in the rate that was scored.", "rate"),
            *with_sd("volatility", "√V, over the interval that has just ended.", "rate per √step"),
            Output("volatility_ratio", "`volatility` over its geometric mean in the last 500 steps or so."),
            *with_sd("forecast", "The rate, one step ahead.", "rate"),
            SURPRISE,
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Rate", ["rate"], forecasts={"forecast": 1}),
            Panel("Change", derived=["change"]),
            Panel("Volatility", estimates=["volatility"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        high = {"above": 3, "clear": 1.5, "include": ("volatility",)}
        return {
            "high_volatility": returns.HIGH_VOLATILITY.overridden(high, self.name),
            "outlier": Rule(output="surprise", above=4, clear=3, message="Outlier", include=("change",)),
        }

    def refusals(self) -> dict[int, str]:
        return {TOO_LARGE: f"rate should be within ±{LARGEST_RATE:g}"}

    def warmup(self) -> int:
        return 100

    def kernel(self) -> Kernel:
        """Volatilities are in units of √v̄, in which V has a gamma law with mean 1 in the long run."""
        spacing, shape = (2 + 7 * self.dispersion) / fixed_grid.NODES, self.dispersion**-2
        roots = spacing * (np.arange(fixed_grid.NODES) + 0.5)
        start = roots ** (2 * shape - 1) * np.exp(-shape * roots**2)
        start /= start.sum()
        constants = {
            "scale": self.long_run_volatility or 0.0,
            "persistence": self.persistence,
            "long_run_spread": self.dispersion**2,
            "reversion": self.reversion,
            "long_run_rate": self.long_run_rate or 0.0,
            "tick_size": math.nan if self.tick_size is None else self.tick_size,
            "extended": self.filter == "ekf",
            "spacing": spacing,
            "roots": roots,
            "start": start,
            "mean_root": start @ roots,
        }
        numbers = dict.fromkeys(("rate", "since_rate", "tick_size", "scale", "mean", "cov"), "f8")
        state = {"feed": returns.FEED, **numbers, "masses": fixed_grid.MASSES}
        work = {"lattice": fixed_grid.WORKSPACE} | dict.fromkeys(
            ("deviations", "posterior"), fixed_grid.MASSES
        )
        live = Kernel(step, constants, state, work)
        return live if self.long_run_volatility else with_flat_line(live, self)

    def fitting(self, readings: Readings) -> Fitting:
        rates = readings["rate"][np.isfinite(readings["rate"])]
        sizes = np.abs(np.diff(rates))
        usual = 2 * float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        level = float(np.median(rates)) if len(rates) else 0.0
        free = [Free("persistence"), Free("dispersion")]
        # The first shifts with policy, so is better learned. Decades of rates seldom settle the other two.
        free += [
            Free("long_run_volatility", usual, when="asked"),
            Free("reversion", 0.01, when="asked"),
            Free("long_run_rate", level, scale=5 * usual, when="asked"),
        ]
        return Fitting(free)

    def smoother(self) -> Smoother | None:
        c = self.kernel().constants

        def moves(trace: Trace) -> tuple[Array, Array]:
            decays = self.persistence ** trace.spans[:, None]
            centres, variances = root_move(c["long_run_spread"], c["roots"], decays, c["spacing"])
            return centres, np.where(trace.states["feed"]["running"][:, None], variances, np.inf)

        return None if self.filter == "ekf" else lattice_smoother(moves, {"volatility": c["roots"]}, {})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """V moves by its exact law, a scaled noncentral χ²."""
        shape = self.dispersion**-2
        unit, variances = (1 - self.persistence) / (2 * shape), [rng.gamma(shape) / shape]
        shocks, rests = rng.standard_normal(steps - 1), rng.chisquare(2 * shape - 1, steps - 1)
        for shock, rest in zip(shocks.tolist(), rests.tolist(), strict=True):
            centre = math.sqrt(self.persistence * variances[-1] / unit)
            variances.append(unit * ((shock + centre) ** 2 + rest))
        volatility = (self.long_run_volatility or 0.05) * np.sqrt(variances)
        decay, growth = rate_move(self.reversion, 1.0)
        level = 5.0 if self.long_run_rate is None else self.long_run_rate
        rate = level + autoregression(decay, rng.normal(0, volatility * math.sqrt(growth)))
        if self.tick_size:
            rate = self.tick_size * np.round(rate / self.tick_size)
        return Simulation({"rate": rate}, {"volatility": volatility})
