"""The local level model: a random walk seen through noise.

    level' = level + N(0, level_var·dt)        value = level + N(0, obs_var)

With both variances given, this is the exact Kalman filter from a diffuse start. Otherwise they
are learned, and by default readings that would corrupt what has been learned are set aside.
"""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from driftline.declare import RESIDUAL, SURPRISE, Input, Kernel, Output, Rule, Simulation, with_sd
from driftline.declare.chart import Panel
from driftline.declare.fitting import Fitting, Free, Readings, change_variance
from driftline.declare.lag import delayed_outputs, lag_setting, with_lag
from driftline.declare.limits import outlier_setting, restart_setting, stuck_setting
from driftline.declare.smoothing import Learned, Smoother, Trace, kalman_smoother
from driftline.declare.stepping import BROKEN, OK, RESTARTED, Tick
from driftline.declare.transform import Transformed
from driftline.filters.gaussian import kalman, rts
from driftline.guards import calm
from driftline.guards.checks import extend, is_outlier, is_stuck, must_restart
from driftline.guards.flat_line import with_flat_line
from driftline.learning import scale, variances
from driftline.numerics.distributions import normal_logpdf
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.settings import setting

LEARNING_LIMIT = 5.0
DOF_AFTER_SHIFT = 3.0


class Level(Transformed):
    name = "level"
    area = "General"
    summary = "A slowly moving level behind noisy readings."
    examples = (
        {},
        {"obs_var": 4.0, "level_var": 0.1},
        {"obs_var": 1.0, "step": "1m"},
        {"obs_var": 4.0, "level_var": 0.1, "lag": 5},
    )
    state_settings = ("step", "variance_given", "transform")

    obs_var: float | None = setting(None, "Variance of the noise. Unset: learned.", "value²", ge=0, le=1e200)
    level_var: float | None = setting(
        None, "Variance of the level's move in one step. Unset: learned.", "value²", ge=0, le=1e200
    )
    horizon: int = setting(1, "How far ahead `forecast` looks.", "steps", ge=1, le=10**9)
    lag: int = lag_setting()
    stuck_after: int | None = stuck_setting(10)
    outlier_limit: Annotated[float | None, outlier_setting(None)] = Field(
        None, description="A reading further from its forecast is set aside. Unset: 5 while learning."
    )
    restart_after: int | None = restart_setting(4)

    @model_validator(mode="after")
    def _check_noise(self) -> Self:
        if self.obs_var == 0 and not self.level_var:
            raise ValueError("obs_var = 0 needs a level_var above 0")
        return self

    @property
    def variance_given(self) -> str | None:
        """The variance that fixes the bank's scale. With none, the bank is in units of a learned one."""
        return "obs_var" if self.obs_var else "level_var" if self.level_var else None

    def inputs(self) -> tuple[Input, ...]:
        return (Input("value", "The reading."),)

    def outputs(self) -> tuple[Output, ...]:
        level = with_sd("level", "The level now.", "value")
        return self.with_bands(
            *level,
            *with_sd("forecast", "The reading `horizon` steps ahead.", "value"),
            SURPRISE,
            RESIDUAL,
            Output("obs_var", "The noise variance, as given or learned.", "value²"),
            Output("level_var", "The level's variance per step, as given or learned.", "value²"),
            *delayed_outputs(self.lag, *level),
        )

    def chart(self) -> list[Panel]:
        return [Panel("Level", ["value"], ["level"], {"forecast": self.horizon})]

    def alerts(self) -> dict[str, Rule]:
        return {"outlier": Rule(output="surprise", above=4, clear=3, message="Outlier", include=("level",))}

    def kernel(self) -> Kernel:
        lagged = with_lag(self._live(), self.lag, look_back, rts.ring(1, self.lag), rts.workspace(1))
        return self.transformed(lagged)

    def _live(self) -> Kernel:
        if self.obs_var is not None and self.level_var is not None:
            known = {"r": self.obs_var, "q": self.level_var, "horizon": self.horizon}
            return Kernel(step_known, known, {"seen": "i8", "mean": "f8", "variance": "f8"})
        r, q = variances.grid(self.obs_var, self.level_var)
        c = {"r": r, "q": q, "horizon": self.horizon, "scale_known": bool(self.variance_given)}
        c["outlier_limit"] = self.outlier_limit or LEARNING_LIMIT
        state = {"seen": "i8", "last": "f8", "repeats": "i8", "gated": "i8", "bank": variances.bank(len(r))}
        live = Kernel(step_learning, c, state | {"calm": calm.CALM}, {"weights": ("f8", r.shape)})
        return live if self.variance_given else with_flat_line(live, self)

    def fitting(self, readings: Readings) -> Fitting:
        # A change has variance level_var + 2·obs_var.
        third = change_variance(self.on_filter_scale(readings["value"])) / 3
        return Fitting([Free("obs_var", third), Free("level_var", third)])

    def smoother(self) -> Smoother | Learned:
        if self.obs_var is None or self.level_var is None:
            return Learned([name for name in ("obs_var", "level_var") if getattr(self, name) is None])
        walk = kalman_smoother([[0]], [[self.level_var]], {"level": [1]}, continuous=True, moments=_moments)
        return self.restored(walk)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        self.check_simulable()
        obs_var = 1.0 if self.obs_var is None else self.obs_var
        level_var = 0.02 * obs_var if self.level_var is None else self.level_var
        level = 20 + np.cumsum(rng.normal(0, math.sqrt(level_var), steps))
        return Simulation({"value": rng.normal(level, math.sqrt(obs_var))}, {"level": level})


def _moments(trace: Trace) -> tuple[Array, Array]:
    return trace.outputs["level"][:, None], trace.outputs["level_sd"][:, None, None] ** 2


@inline_kernel
def step_known(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """The Kalman filter. `seen` is 0 before the first reading, and then 1 more than the outliers in a row."""
    y = reading.value
    state.variance += c.q * tick.dt
    if not math.isnan(y):
        gain, variance, total = kalman.univariate_gain(state.variance, c.r)
        if not state.seen:
            state.seen, state.mean, state.variance = 1, y, c.r
        elif total > 0:
            error = y - state.mean
            out.loglik, out.residual = normal_logpdf(error, total), error / math.sqrt(total)
            out.surprise = abs(out.residual)
            state.seen = 1 + extend(state.seen - 1, is_outlier(c, out.surprise))
            if state.seen == 1:
                state.mean, state.variance = state.mean + gain * error, variance
    if state.seen:
        _publish(state.mean, state.variance, c.r, c.q, c.horizon, out)
    return BROKEN if must_restart(c, state.seen - 1) else OK


@kernel
def step_learning(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """The same step for each filter of a bank, mixed by posterior weight."""
    y, bank, status = reading.value, state.bank, OK
    for k in range(len(c.q)):
        bank.variance[k] += c.q[k] * tick.dt
    if not math.isnan(y):
        state.repeats = extend(state.repeats, state.seen and y == state.last)
        if not state.seen:
            variances.restart(bank, c.r, y)
        elif c.scale_known or bank.dof > 0:
            mean, variance, r, _, dof = _mixture(c, bank, work)
            out.loglik = variances.log_predictive(bank, c.scale_known, c.r, work.weights, y)
            out.residual = scale.score(y - mean, variance + r, dof)[1]
            out.surprise = abs(out.residual)
            status = _absorb_unless_outlier(c, state, y, out.surprise)
        else:
            variances.absorb(bank, c.r, y, y != state.last)
        state.seen, state.last = 1, y
    if state.seen and (c.scale_known or bank.dof > 0):
        mean, variance, r, q, dof = _mixture(c, bank, work)
        widen = scale.widened(1.0, dof)
        _publish(mean, variance * widen, r * widen, q * widen, c.horizon, out)
    elif state.seen:
        out.level = out.forecast = state.last
    return status


@kernel
def _absorb_unless_outlier(c: Record, state: Record, y: float, surprise: float) -> int:
    bank = state.bank
    state.gated = extend(state.gated, is_outlier(c, surprise))
    if state.gated == 0:
        variances.absorb(bank, c.r, y, not is_stuck(c, state.repeats))
        ratio = 1.0 if state.repeats else calm.fall(state.calm, surprise, bank.dof)
        if ratio < 1:
            variances.restart(bank, c.r, y)
            variances.rescale(bank, c.scale_known, ratio)
            return OK if bank.dof else RESTARTED
    elif must_restart(c, state.gated):
        variances.restart(bank, c.r, y)
        variances.weaken(bank, 0.0, 1.0)
        state.gated = 0
        return RESTARTED
    elif state.gated > 1 and must_restart(c, state.gated + 1):
        # First try a new level. The noise may have changed too, so the evidence is kept as a weak prior.
        variances.restart(bank, c.r, y)
        variances.weaken(bank, DOF_AFTER_SHIFT, 1.0)
    return OK


@kernel
def _mixture(c: Record, bank: Record, work: Record) -> tuple[float, float, float, float, float]:
    """The level's mean and variance, obs_var and level_var, averaged over the bank; and the scale's dof."""
    variances.posterior(bank, c.scale_known, work.weights)
    shift = variance = r = q = 0.0
    for k in range(len(c.r)):
        shift += work.weights[k] * (bank.mean[k] - bank.mean[0])
    mean = bank.mean[0] + shift
    for k in range(len(c.r)):
        scaled = work.weights[k] * variances.scale(bank, k, c.scale_known)
        variance += scaled * bank.variance[k] + work.weights[k] * (bank.mean[k] - mean) ** 2
        r += scaled * c.r[k]
        q += scaled * c.q[k]
    return mean, variance, r, q, math.inf if c.scale_known else bank.dof


@inline_kernel
def _publish(mean: float, variance: float, r: float, q: float, horizon: int, out: Record) -> None:
    out.level, out.level_sd = mean, math.sqrt(variance)
    out.forecast, out.forecast_sd = mean, math.sqrt(variance + horizon * q + r)
    out.obs_var, out.level_var = r, q


@kernel
def look_back(c: Record, state: Record, work: Record, tick: Tick, out: Record) -> None:
    """Smooth the published estimates. While learning, that treats the bank as one Kalman filter."""
    past = work.lag
    past.mean[0], past.cov[0, 0] = out.level, out.level_sd**2
    past.f[0, 0], past.q[0, 0] = 1.0, out.level_var * tick.dt
    if rts.look_back(state.lag, past.f, past.q, past):
        out.delayed_level, out.delayed_level_sd = past.mean[0], math.sqrt(past.cov[0, 0])
