"""The local level model: a random walk seen through noise.

    level' = level + N(0, level_var·dt)        value = level + N(0, obs_var)

With both variances given, this is the exact Kalman filter from a diffuse start. Otherwise they
are learned, and readings that would corrupt what has been learned are set aside.
"""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from driftline.declare import OK, RESIDUAL, Input, Kernel, Model, Output, Rule, Simulation, Tick
from driftline.declare.chart import Panel
from driftline.declare.fitting import Fitting, Free, Readings, change_variance
from driftline.declare.lag import delayed_outputs, lag_setting, with_lag
from driftline.declare.smoothing import Learned, Smoother, Trace, kalman_smoother
from driftline.filters.gaussian import rts
from driftline.learning import variances
from driftline.numerics.distributions import normal_logpdf, student_as_normal
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.settings import setting

GATE = 5.0  # a surprise beyond this is not learned from...
PATIENCE = 3  # ...and this many in a row mean that the level has moved
DOF_AFTER_SHIFT = 3.0
STUCK_AFTER = 10  # identical readings


class Level(Model):
    name = "level"
    area = "General"
    summary = "A slowly moving level behind noisy readings."
    examples = (
        {},
        {"obs_var": 4.0, "level_var": 0.1},
        {"obs_var": 1.0, "step": "1m"},
        {"obs_var": 4.0, "level_var": 0.1, "lag": 5},
    )

    obs_var: float | None = setting(None, "Variance of the noise. Unset: learned.", "value²", ge=0, le=1e200)
    level_var: float | None = setting(
        None, "Variance of the level's move in one step. Unset: learned.", "value²", ge=0, le=1e200
    )
    horizon: int = setting(1, "How far ahead `forecast` looks.", "steps", ge=1, le=10**9)
    lag: int = lag_setting()

    @model_validator(mode="after")
    def _check_noise(self) -> Self:
        if self.obs_var == 0 and not self.level_var:
            raise ValueError("obs_var = 0 needs a level_var above 0")
        return self

    def inputs(self) -> tuple[Input, ...]:
        return (Input("value", "The reading."),)

    def outputs(self) -> tuple[Output, ...]:
        level = (
            Output("level", "The level now.", "value"),
            Output("level_sd", "Its standard deviation.", "value"),
        )
        return (
            *level,
            Output("forecast", "The reading `horizon` steps ahead.", "value"),
            Output("forecast_sd", "Its standard deviation.", "value"),
            Output("surprise", "How far this reading fell from its forecast.", "normal deviations"),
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
        return with_lag(self._live(), self.lag, look_back, rts.ring(1, self.lag), rts.workspace(1))

    def _live(self) -> Kernel:
        if self.obs_var is not None and self.level_var is not None:
            known = {"r": self.obs_var, "q": self.level_var, "horizon": self.horizon}
            return Kernel(step_known, known, {"seen": "i8", "mean": "f8", "variance": "f8"})
        r, q = variances.grid(self.obs_var, self.level_var)
        return Kernel(
            step_learning,
            {"r": r, "q": q, "horizon": self.horizon, "scale_known": bool(self.obs_var or self.level_var)},
            {"seen": "i8", "last": "f8", "repeats": "i8", "gated": "i8", "bank": variances.bank(len(r))},
            {"weights": ("f8", r.shape)},
        )

    def fitting(self, readings: Readings) -> Fitting:
        third = change_variance(readings["value"]) / 3  # a change has variance level_var + 2·obs_var
        return Fitting([Free("obs_var", third), Free("level_var", third)])

    def smoother(self) -> Smoother | Learned:
        if self.obs_var is None or self.level_var is None:
            return Learned([name for name in ("obs_var", "level_var") if getattr(self, name) is None])
        return kalman_smoother([[0]], [[self.level_var]], {"level": [1]}, continuous=True, moments=_moments)

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        obs_var = 1.0 if self.obs_var is None else self.obs_var
        level_var = 0.02 * obs_var if self.level_var is None else self.level_var
        level = 20 + np.cumsum(rng.normal(0, math.sqrt(level_var), steps))
        return Simulation({"value": rng.normal(level, math.sqrt(obs_var))}, {"level": level})


def _moments(trace: Trace) -> tuple[Array, Array]:
    return trace.outputs["level"][:, None], trace.outputs["level_sd"][:, None, None] ** 2


@inline_kernel
def step_known(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """P += q·dt; k = P/(P + r); m += k·(y − m); P = k·r. The last form cannot go negative."""
    y = reading.value
    state.variance += c.q * tick.dt
    if not math.isnan(y):
        total = state.variance + c.r
        if not state.seen:
            state.seen, state.mean, state.variance = 1, y, c.r
        elif total > 0:
            error, gain = y - state.mean, state.variance / total
            out.loglik, out.residual = normal_logpdf(error, total), error / math.sqrt(total)
            out.surprise = abs(out.residual)
            state.mean += gain * error
            state.variance = gain * c.r
    if state.seen:
        _publish(state.mean, state.variance, c.r, c.q, c.horizon, out)
    return OK


@kernel
def step_learning(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """The same step for each filter of a bank, mixed by posterior weight."""
    y, bank = reading.value, state.bank
    for k in range(len(c.q)):
        bank.variance[k] += c.q[k] * tick.dt
    if not math.isnan(y):
        state.repeats = state.repeats + 1 if state.seen and y == state.last else 0
        if not state.seen:
            variances.restart(bank, c.r, y, 0.0)
        elif c.scale_known or bank.dof > 0:
            _score(c, bank, work, y, out)
            _absorb_unless_wild(c, state, y, out.surprise)
        else:
            variances.absorb(bank, c.r, y, y != state.last)
        state.seen, state.last = 1, y
    if state.seen and (c.scale_known or bank.dof > 0):
        variances.posterior(bank, c.scale_known, work.weights)
        mean, variance, r, q = _mixture(c, bank, work)
        dof = variances.degrees_of_freedom(bank, c.scale_known)
        widen = dof / (dof - 2) if dof > 2.5 else math.nan  # a Student-t's variance over its scale
        _publish(mean, variance * widen, r * widen, q * widen, c.horizon, out)
    elif state.seen:
        out.level = out.forecast = state.last
    return OK


@kernel
def _score(c: Record, bank: Record, work: Record, y: float, out: Record) -> None:
    variances.posterior(bank, c.scale_known, work.weights)
    out.loglik = variances.log_predictive(bank, c.scale_known, c.r, work.weights, y)
    mean, variance, r, _ = _mixture(c, bank, work)
    dof = variances.degrees_of_freedom(bank, c.scale_known)
    t = abs(y - mean) / math.sqrt(variance + r)
    out.surprise = t if c.scale_known else student_as_normal(min(t, 1e150), dof)
    out.residual = math.copysign(out.surprise, y - mean)


@kernel
def _absorb_unless_wild(c: Record, state: Record, y: float, surprise: float) -> None:
    bank = state.bank
    state.gated = state.gated + 1 if surprise > GATE else 0
    if state.gated == 0:
        # A stuck sensor would otherwise teach that there is no noise.
        variances.absorb(bank, c.r, y, state.repeats < STUCK_AFTER)
    elif state.gated >= PATIENCE:
        # The noise may have changed too, so the old evidence is kept only as a weak prior.
        variances.restart(bank, c.r, y, DOF_AFTER_SHIFT / max(bank.dof, DOF_AFTER_SHIFT))
        if state.gated > PATIENCE:
            variances.restart(bank, c.r, y, 0.0)
            state.gated = 0


@kernel
def _mixture(c: Record, bank: Record, work: Record) -> tuple[float, float, float, float]:
    """The level's mean and variance, obs_var and level_var, averaged over the bank."""
    shift = variance = r = q = 0.0
    for k in range(len(c.r)):
        shift += work.weights[k] * (bank.mean[k] - bank.mean[0])
    mean = bank.mean[0] + shift
    for k in range(len(c.r)):
        scaled = work.weights[k] * variances.scale(bank, k, c.scale_known)
        variance += scaled * bank.variance[k] + work.weights[k] * (bank.mean[k] - mean) ** 2
        r += scaled * c.r[k]
        q += scaled * c.q[k]
    return mean, variance, r, q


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
