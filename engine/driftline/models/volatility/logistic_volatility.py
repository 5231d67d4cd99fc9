"""Stochastic volatility between a floor and a cap, with leverage (Lee 2008).

    return = √f(x)·u        f(x) = μ + ν/(1 + exp(−λ·(x − κ)))
    x' = α·x + ρ·u + √(1 − ρ²)·η        u, η ~ N(0, 1)

The floor is √μ and the cap √(μ + ν). The low and high regimes lie either side of κ ± 1.317/λ,
where the curve bends most.
"""

import math

import numpy as np

from driftline.declare import (
    OK,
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
from driftline.declare.fitting import typical_return
from driftline.declare.limits import outlier_setting, restart_setting, stuck_setting
from driftline.declare.smoothing import Smoother, Trace
from driftline.declare.target import Target
from driftline.families import hidden_scale, logistic, returns, trading
from driftline.families.lattice_smoothing import autoregressive, lattice_smoother
from driftline.filters.discrete import belief, fixed_grid
from driftline.guards.checks import is_stuck
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_vector, dot
from driftline.settings import setting

BEND = math.log(2 + math.sqrt(3))
LARGEST_SHOCK, LARGEST_RHO = 6.0, 0.95
RHO_PRIOR_SD, RHO_MEMORY = 0.3, 2000


class LogisticVolatility(Model):
    name = "logistic_volatility"
    area = "Volatility"
    summary = "Volatility that moves smoothly between a floor and a cap, with leverage."

    floor_volatility: float | None = setting(
        None, "√μ: the lowest volatility. Unset: learned.", "fraction per √step", ge=1e-12, le=1e6
    )
    cap_ratio: float = setting(8.0, "The highest volatility over the lowest.", ge=1, le=100)
    steepness: float = setting(0.3, "λ: how fast the factor takes variance from floor to cap.", ge=0.01, le=2)
    midpoint: float = setting(10.0, "κ: the factor at which the variance is half way.", ge=-40, le=40)
    persistence: float = setting(0.98, "α: the share of the factor left after a step.", ge=0.01, le=1)
    rho: float | None = setting(
        None,
        "ρ: the correlation of a return with the factor's next move. Unset: learned.",
        ge=-LARGEST_RHO,
        le=LARGEST_RHO,
    )
    stuck_after: int = stuck_setting(4)
    outlier_limit: float = outlier_setting(12.0)
    restart_after: int = restart_setting(3)

    def inputs(self) -> tuple[Input, ...]:
        return returns.INPUTS

    def outputs(self) -> tuple[Output, ...]:
        return (
            *(each for each in returns.OUTPUTS if each.name != "ess"),
            *with_sd("factor", "The hidden factor x."),
            Output("p_low", "The probability that volatility is in its low regime, near the floor."),
            Output("p_high", "The probability that it is in its high regime, near the cap."),
            Output("rho", "ρ, learned or given."),
            *trading.OUTPUTS,
        )

    def targets(self) -> tuple[Target, ...]:
        return (Target("volatility", "volatility", ahead=False, positive=True),)

    def chart(self) -> list[Panel]:
        return [*returns.PANELS, Panel("Regime", probabilities=["p_low", "p_high"])]

    def alerts(self) -> dict[str, Rule]:
        return {"high_volatility": returns.HIGH_VOLATILITY}

    def warmup(self) -> int:
        return 100

    def _deviations(self, factor: Array) -> Array:
        return logistic.deviations(factor, self.cap_ratio, self.steepness, self.midpoint)

    def kernel(self) -> Kernel:
        start, deviations = logistic.start(self.persistence), self._deviations(logistic.FACTOR)
        past = (logistic.FACTOR - self.midpoint) / logistic.SPACING
        band = BEND / self.steepness / logistic.SPACING
        constants = {
            "floor": self.floor_volatility or 0.0,
            "persistence": self.persistence,
            "rho": math.nan if self.rho is None else self.rho,
            "timed": self.step is not None,
            "start": start,
            "factor": logistic.FACTOR,
            "deviations": deviations,
            "mean_deviation": start @ deviations,
            "low": np.clip(0.5 - past - band, 0, 1),  # the share of each node's cell in that regime
            "high": np.clip(0.5 + past - band, 0, 1),
        }
        state = {
            "feed": returns.FEED,
            "market": trading.RECORD,
            "floor": "f8",
            "last": "f8",  # the latest return, in floors per √step; NaN if it was not learned from
            "rho": "f8",
            "information": "f8",  # on ρ
            "slope": "f8",  # of the factor's mean, in ρ
            "masses": fixed_grid.MASSES,
            "ahead": fixed_grid.MASSES,  # a step later: the forecast, and most often the next prediction
        }
        work = {"lattice": fixed_grid.WORKSPACE, "posterior": fixed_grid.MASSES}
        return Kernel(step, constants, state, work)

    def fitting(self, readings: Readings) -> Fitting:
        """Where a series shows no cap, the cap and the midpoint would rise together without end."""
        floor = typical_return(readings) / float(self._deviations(np.zeros(1))[0])
        free = [Free("floor_volatility", floor), Free("cap_ratio", when="asked"), Free("steepness")]
        return Fitting([*free, Free("midpoint", scale=3), Free("persistence"), Free("rho", 0.0)])

    def smoother(self) -> Smoother:
        deviations = self._deviations(logistic.FACTOR)

        def moves(trace: Trace) -> tuple[Array, Array]:
            centres, decays, variances = autoregressive(self.persistence, trace.spans)
            last, running = trace.states["last"][:, None], trace.states["feed"]["running"][:, None]
            rho = trace.states["rho"][:, None]
            push = rho * np.minimum(decays / self.persistence, np.sqrt(variances)) * ~np.isnan(last)
            shocks = np.nan_to_num(last / deviations).clip(-LARGEST_SHOCK, LARGEST_SHOCK)
            centres += push / logistic.SPACING * shocks
            return centres, np.where(running, (variances - push**2) / logistic.SPACING**2, np.inf)

        return lattice_smoother(moves, {"volatility": deviations}, {"factor": logistic.FACTOR})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        shocks, moves = rng.standard_normal((2, steps))
        rho = self.rho or 0.0
        moves[1:] = rho * shocks[:-1] + math.sqrt(1 - rho**2) * moves[1:]
        factor = logistic.simulate_factor(self.persistence, moves)
        volatility = (self.floor_volatility or logistic.USUAL_FLOOR) * self._deviations(factor)
        return Simulation({"price": 100 * np.exp(np.cumsum(volatility * shocks))}, {"volatility": volatility})


@kernel
def _predict(c: Record, state: Record, work: Record, steps: float) -> None:
    """state.ahead ← the masses `steps` later. The last return acts in the first step, and then fades."""
    decay, variance = fixed_grid.over(c.persistence, steps)
    push = 0.0 if math.isnan(state.last) else state.rho * min(decay / c.persistence, math.sqrt(variance))
    fixed_grid.set_transition(work, decay, 0.0, (variance - push * push) / logistic.SPACING**2)
    if push != 0:
        for i in range(fixed_grid.NODES):
            shock = state.last / c.deviations[i]  # Lee's density divides by f, which is a misprint for √f
            work.centres[i] += push / logistic.SPACING * min(max(shock, -LARGEST_SHOCK), LARGEST_SHOCK)
    fixed_grid.predict(state.masses, work, state.ahead)


@kernel
def _learn_rho(c: Record, state: Record, posterior: Array, size: float) -> None:
    """A recursive prediction-error step (Ljung and Söderström 1983), for a return of `size` floors.

    ρ is taken to shift the factor's density by `slope`, so a shift that the return confirms counts for it.
    """
    before, sd_before = belief.moments(state.masses, c.factor)
    after, sd_after = belief.moments(posterior, c.factor)
    variance = max(sd_before**2, 0.1)
    score = state.slope * (after - before) / variance
    state.information += score * score - state.information / RHO_MEMORY
    rho = state.rho + score / (RHO_PRIOR_SD**-2 + state.information)
    state.rho = min(max(rho, -LARGEST_RHO), LARGEST_RHO)
    shock = min(max(size / dot(posterior, c.deviations), -LARGEST_SHOCK), LARGEST_SHOCK)
    state.slope = state.slope * min(sd_after**2 / variance, 1.0) + shock / c.persistence


@kernel
def _value_at_risk(masses: Array, deviations: Array, spread: float) -> float:
    """The size of the 1% quantile, by secants through the log of the tail, which is nearly straight."""
    before, gap_before, size = 1.3 * spread, math.log(9.0), 2.5 * spread  # 9% or so lie beyond the first
    for attempt in range(8):
        gap = math.log(100 * hidden_scale.tail(masses, deviations, size))
        move = min(max(gap * (size - before) / (gap_before - gap), -size / 2), size)
        before, gap_before, size = size, gap, size + move
        if abs(gap) < (0.05 if attempt else 0.005):
            break
    return size


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    feed = state.feed
    out.log_return, value, span = trading.next_move(c, feed, state.market, reading, tick)
    if returns.seeding(feed, c.floor > 0, value, span, out):
        return OK
    if not feed.running:
        state.floor = math.sqrt(feed.mean_square) / c.mean_deviation
        copy_vector(c.start, state.masses)
    elif tick.dt > 0:
        if tick.dt != 1:
            _predict(c, state, work.lattice, tick.dt)
        copy_vector(state.ahead, state.masses)
        state.slope *= c.persistence**tick.dt
    floor = state.floor = c.floor or state.floor
    unit = floor * math.sqrt(span)
    outlier = learns = False
    if not math.isnan(value):
        outlier = hidden_scale.observe(c, state.masses, c.deviations, value, unit, work.posterior, out)
        learns = not is_stuck(c, feed.zeros)
    if not math.isnan(c.rho):
        state.rho = c.rho
    elif learns and not outlier:
        _learn_rho(c, state, work.posterior, value / unit)
    if learns:
        copy_vector(work.posterior, state.masses)
    if learns or tick.dt > 0:
        state.last = value / unit if learns else math.nan

    mean, sd = belief.moments(state.masses, c.deviations)
    out.volatility, out.volatility_sd = floor * mean, floor * sd
    out.volatility_ratio = returns.ratio_to_usual(feed, out.volatility)
    out.rho = state.rho
    out.factor, out.factor_sd = belief.moments(state.masses, c.factor)
    out.p_low, out.p_high = min(dot(state.masses, c.low), 1.0), min(dot(state.masses, c.high), 1.0)
    _predict(c, state, work.lattice, 1.0)
    next_mean, next_sd = belief.moments(state.ahead, c.deviations)
    spread = math.hypot(next_mean, next_sd)
    out.forecast_volatility = floor * spread
    depth = _value_at_risk(state.ahead, c.deviations, spread)
    out.forecast_q01 = -floor * depth
    out.expected_shortfall = -floor * hidden_scale.tail_size(state.ahead, c.deviations, depth) / returns.LEVEL
    trading.publish(state.market, out)
    if learns and not c.floor:
        state.floor = hidden_scale.follow(floor, out.volatility / c.mean_deviation, feed.running)
        return hidden_scale.check_scale(c, feed, outlier, abs(state.last))
    return OK
