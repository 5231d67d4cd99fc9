"""Growth that switches between recession and expansion (Hamilton 1989; Casarin 2004, Example 2.2.2).

    factor' = (1 − persistence)·means[s] + persistence·factor + N(0, shock_sd²)
    growth = factor + N(0, noise_sd²)

Casarin's loading on the factor is fixed at 1, since the factor's scale is not identified otherwise.
His auxiliary particle filter looks ahead as if no switch could happen, and collapses at one. Kim's
(1994) filter sums over the next regimes instead.
"""

import math
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import (
    BROKEN,
    OK,
    RESIDUAL,
    RESTARTED,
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
    Tick,
    with_sd,
)
from driftline.declare.clock import LONGEST_GAP, at_least_one_step
from driftline.declare.limits import outlier_setting, restart_setting
from driftline.declare.matrices import Matrix, Vector, as_chain, as_vector
from driftline.declare.rule import OUTLIER
from driftline.declare.target import is_idle
from driftline.families import regimes
from driftline.filters.discrete import belief
from driftline.filters.mixture import mixture_kalman
from driftline.guards.checks import extend, is_outlier, must_restart
from driftline.guards.flat_line import with_flat_line
from driftline.learning import moments
from driftline.numerics.jit import Array, Record, kernel
from driftline.settings import setting

GAP = 2.5  # between the regimes' means, in standard deviations of growth within a regime


class BusinessCycle(Model):
    name = "business_cycle"
    area = "Macro"
    summary = "The probability of a recession, from growth that switches regimes."

    chain: Matrix = setting(
        [[0.75, 0.25], [0.05, 0.95]],
        "Probabilities of recession and expansion: after a recession, then after an expansion.",
    )
    means: Vector | None = setting(
        None, "The growth that a recession and an expansion settle at. Unset: learned.", "growth"
    )
    persistence: float = setting(0.3, "The share of the factor that lasts a step.", gt=-1, lt=1)
    shock_sd: float | None = setting(None, "The size of the factor's shocks. Unset: learned.", "growth", gt=0)
    noise_sd: float | None = setting(None, "The size of passing noise. Unset: learned.", "growth", ge=0)
    memory: float = setting(100, "How long what is learned is remembered.", "observations", ge=10)
    horizon: int = setting(1, "How far ahead to forecast.", "steps", ge=1, le=1000)
    outlier_limit: float = outlier_setting(30.0)
    restart_after: int = restart_setting(1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if np.trace(as_chain("chain", self.chain, 2)) > 2 - 1e-9:
            raise ValueError("chain: should allow a change of regime")
        if np.diff(as_vector("means", self.means, 2)) < 0:
            raise ValueError("means: the recession's comes first, and should be the lower")
        return self

    def _usual(self, mean: float, sd: float) -> dict[str, Any]:
        """Settings that give growth this mean and deviation; noise and shocks matter equally."""
        (recession, expansion), rho = belief.stationary(np.array(self.chain)), self.persistence
        lasting = rho * (np.trace(self.chain) - 1)
        between = recession * expansion * GAP**2 * (1 - rho) / (1 + rho) * (1 + lasting) / (1 - lasting)
        within = sd / math.sqrt(1 + between)
        return {
            "means": [mean - expansion * GAP * within, mean + recession * GAP * within],
            "shock_sd": within * math.sqrt((1 - rho**2) / 2),
            "noise_sd": within / math.sqrt(2),
        }

    def _given_or_usual(self, mean: float, sd: float) -> dict[str, Any]:
        usual = self._usual(mean, sd)
        return usual | {name: given for name in usual if (given := getattr(self, name)) is not None}

    def inputs(self) -> tuple[Input, ...]:
        return (
            Input("growth", "Growth over one step, in any unit."),
            Input("gdp", "Instead, the level of output. Growth is 100 × its log change.", positive=True),
        )

    def outputs(self) -> tuple[Output, ...]:
        return (
            Output("p_recession", "The probability of a recession now."),
            Output("growth", "The growth that was read, or worked out from `gdp`.", "growth"),
            *with_sd("factor", "Growth without its noise.", "growth"),
            *with_sd("forecast", "Growth in the step `horizon` ahead.", "growth"),
            Output("surprise", "How far growth fell from the likeliest regimes.", "normal deviations"),
            RESIDUAL,
        )

    def chart(self) -> list[Panel]:
        return [
            Panel("Growth", estimates=["factor"], derived=["growth"], guides=[0]),
            Panel("Recession", probabilities=["p_recession"]),
        ]

    def alerts(self) -> dict[str, Rule]:
        return {
            "recession": Rule(
                output="p_recession", above=0.6, clear=0.25, message="Recession", include=("factor",)
            ),
            "outlier": OUTLIER,
        }

    def warmup(self) -> int:
        return 4

    def kernel(self) -> Kernel:
        chain = np.array(self.chain)
        constants = {
            **regimes.chain_constants(chain),
            **self._given_or_usual(0.0, 1.0),
            "shares": belief.stationary(chain),
            "learned": [int(each is None) for each in (self.means, self.shock_sd, self.noise_sd)],
            "f": np.full((2, 1, 1), self.persistence),
            "h": np.ones((2, 1, 1)),
            "obs_offset": np.zeros((2, 1)),
            "memory": float(self.memory),
            "horizon": self.horizon,
        }
        state = {"running": "i8", "gdp": "f8", "moments": moments.MOMENTS}
        work = regimes.merging_workspace(1, 1, 2) | {"mean": ("f8", (1,)), "cov": ("f8", (1, 1))}
        live = Kernel(step, constants, state | {"mixture": regimes.mixture_layout(1, 1, 2)}, work)
        return with_flat_line(live, self) if None in (self.means, self.shock_sd, self.noise_sd) else live

    def fitting(self, readings: Readings) -> Fitting:
        from_gdp = 100 * np.diff(np.log(readings["gdp"]), prepend=np.nan)
        growth = np.where(np.isnan(readings["growth"]), from_gdp, readings["growth"])
        known = growth[np.isfinite(growth)]
        mean, sd = (float(known.mean()), float(known.std()) or 1.0) if len(known) else (0.0, 1.0)
        usual = self._usual(mean, sd)
        free = [Free(name, start, scale=sd if name == "means" else None) for name, start in usual.items()]
        return Fitting([*free, Free("persistence"), Free("chain", kind="probabilities")], starts=3)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        given, rho = self._given_or_usual(0.75, 1.0), self.persistence
        means: Array = np.array(given["means"])[:, None]
        system = {
            "f": np.full((2, 1, 1), rho),
            "q": np.full((2, 1, 1), given["shock_sd"] ** 2),
            "state_offset": (1 - rho) * means,
        }
        factor = regimes.simulate_states(np.array(self.chain), system, means[1], steps, rng)[:, 0]
        return Simulation({"growth": rng.normal(factor, given["noise_sd"])}, {"factor": factor})


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """state.running is 0 until the filter starts, and then 1 more than the outliers in a row."""
    if is_idle(reading, tick):
        if state.running:
            _set_noise(c, state.moments, work)
            _publish(c, state.mixture, mixture_kalman.kept(state.mixture, work.tree), work, out)
        return OK
    steps, growth = at_least_one_step(tick), reading.growth
    if math.isnan(growth) and state.gdp > 0 and steps == 1:
        growth = 100 * (math.log(reading.gdp) - math.log(state.gdp))
    state.gdp, out.growth = reading.gdp if reading.gdp > 0 else 0.0, growth
    learns = c.learned[0] or c.learned[1] or c.learned[2]
    restarted, scaled = False, state.moments.sd > 0
    if scaled or not learns:
        _set_noise(c, state.moments, work)
        first = not state.running or tick.dt > LONGEST_GAP
        if first:
            regimes.start(state.mixture, work.mean, work.cov)
            restarted, state.running = state.running > 0, 1
        work.reading[0] = growth
        loglik = regimes.advance(c, work, state.mixture, work, 1 if first else steps, first)
        if not math.isfinite(loglik):
            return BROKEN
        regimes.score(work.tree, loglik, out)
        if not math.isnan(growth):
            state.running = 1 + extend(state.running - 1, is_outlier(c, out.surprise))
        if must_restart(c, state.running - 1):
            restarted, state.running = True, 0
        _publish(c, state.mixture, mixture_kalman.leaves(work.tree), work, out)
    moments.absorb(state.moments, growth, c.memory)
    lost_scale = learns and scaled and not state.moments.sd
    return RESTARTED if restarted or lost_scale else OK


@kernel
def _set_noise(c: Record, seen: Record, work: Record) -> None:
    """What is learned is given for a standardised series. Also sets the factor's mean and cov to start."""
    rho, shock_sd = c.f[0, 0, 0], c.shock_sd * (seen.sd if c.learned[1] else 1.0)
    work.mean[0] = 0.0
    for s in range(2):
        mean = seen.mean + seen.sd * c.means[s] if c.learned[0] else c.means[s]
        work.state_offset[s, 0] = (1 - rho) * mean
        work.q[s, 0, 0] = shock_sd**2
        work.r[s, 0, 0] = (c.noise_sd * (seen.sd if c.learned[2] else 1.0)) ** 2
        work.mean[0] += c.shares[s] * mean
    gap = (work.state_offset[1, 0] - work.state_offset[0, 0]) / (1 - rho)
    work.cov[0, 0] = shock_sd**2 / (1 - rho * rho) + c.shares[0] * c.shares[1] * gap * gap


@kernel
def _publish(c: Record, mixture: Record, now: tuple[Array, Array], work: Record, out: Record) -> None:
    paths, weights = now
    mixture_kalman.regime_probabilities(paths, weights, work.shares)
    out.p_recession = work.shares[0]
    out.factor, variance = mixture_kalman.moments(paths, weights, c.h[0, 0])
    out.factor_sd = math.sqrt(variance)
    paths, weights = regimes.look_ahead(c, mixture, work, c.horizon)
    out.forecast, variance = mixture_kalman.moments(paths, weights, c.h[0, 0])
    out.forecast_sd = math.sqrt(variance + work.r[0, 0, 0])
