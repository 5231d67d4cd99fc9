"""A linear Gaussian state-space model with the user's own matrices.

    x' = transition·x + N(0, state_cov)        value = observation·x + effects·covariates + N(0, obs_cov)

The initial mean and covariance describe the state at the first observation, as in Durbin and
Koopman (2012). Effects that are not given join the state, as constants with a vague prior.
"""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from driftline.declare import BROKEN, OK, RESIDUAL, Input, Kernel, Output, Simulation, Tick
from driftline.declare.chart import Panel, state_panels
from driftline.declare.covariates import (
    covariates_of,
    covariates_setting,
    with_covariate_input,
    with_held_covariates,
)
from driftline.declare.fitting import Fitting, Free, PathDensity, Readings
from driftline.declare.lag import delayed_outputs, lag_setting, with_lag
from driftline.declare.matrices import Matrix, Vector, as_covariance, as_matrix, numbered
from driftline.declare.names import Names, check_names
from driftline.declare.smoothing import Smoother, kalman_smoother
from driftline.errors import ConfigError
from driftline.families.learned_noise import with_learned_noise
from driftline.families.state_space import StateSpace
from driftline.filters.gaussian import continuous, gain_cache, gaussian_paths, kalman, rts
from driftline.filters.gaussian.system import System
from driftline.numerics.distributions import chi_square_as_normal
from driftline.numerics.fingerprint import digest
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import copy_matrix, copy_vector, dot, quadratic_form
from driftline.settings import setting

TREND = {"transition": [[1, 1], [0, 1]], "observation": [[1, 0]], "state_cov": [0.1, 0.001], "obs_cov": 1}
TWO_SENSORS = {"observation": [[1, 0], [1, 0]], "obs_cov": [[1, 0.5], [0.5, 2]], "step": "1m"}
SWITCHES = 0.05  # of a simulated flag, in a step
LEARNING = {"learning": "recursive_ml"}


class Linear(StateSpace):
    name = "linear"
    summary = "The Kalman filter for your own matrices."
    examples = (TREND, TREND | TWO_SENSORS, TREND | TWO_SENSORS | {"lag": 5}, TREND | LEARNING)

    transition: Matrix = setting(..., "How the state moves in one step: n × n.")
    observation: Matrix = setting(..., "How the readings depend on the state: m × n.")
    state_cov: Matrix = setting(..., "Covariance of the state's noise in one step: n × n, or its diagonal.")
    obs_cov: Matrix = setting(..., "Covariance of the readings' noise: m × m, or its diagonal.")
    initial_mean: Vector | None = setting(
        None, "The state at the first observation. Unset: 0, or near that observation if the prior is vague."
    )
    covariates: Names = covariates_setting()
    effects: Matrix | None = setting(
        None, "What a unit of each covariate adds to each reading: m × k. Unset: learned."
    )
    horizon: int = setting(1, "How far ahead `forecast` looks.", "steps", ge=1, le=10_000)
    lag: int = lag_setting()

    @model_validator(mode="after")
    def _check_matrices(self) -> Self:
        if self.effects and not self.covariates:
            raise ValueError("effects: name their inputs in `covariates`")
        check_names("covariates", self.input_columns)
        check_names("covariates", self.output_columns)
        self._constants()
        return self

    def _sizes(self) -> tuple[int, int]:
        return len(self.transition), len(self.observation)

    def _learned_effects(self) -> tuple[str, ...]:
        names = [] if self.effects else self.covariates
        return tuple(f"{each}_{name}" for each in self._per_reading("effect{}") for name in names)

    def _states(self) -> tuple[str, ...]:
        return (*super()._states(), *self._learned_effects())

    def _system(self) -> tuple[Array, Array, Array, Array]:
        """F, H, Q and R. In H the columns of learned effects are 0; a step fills in its covariates."""
        (n, m), extra = self._sizes(), (0, len(self._learned_effects()))
        return (
            np.pad(as_matrix("transition", self.transition, n, n), extra)
            + np.diag(np.arange(n + extra[1]) >= n),
            np.pad(as_matrix("observation", self.observation, m, n), [(0, 0), extra]),
            np.pad(as_covariance("state_cov", self.state_cov, n), extra),
            as_covariance("obs_cov", self.obs_cov, m),
        )

    def _constants(self) -> dict[str, Any]:
        f, h, q, r = self._system()
        if not kalman.readings_have_noise(f, h, q, r):
            raise ValueError("obs_cov: some reading has no noise, from it or from state_cov, so no density")
        ahead_h, _, ahead_var = System(f, h, q, r).ahead(self.horizon)
        return {
            "f": f,
            "h": h,
            "q": q,
            "r": r,
            **self._prior(q, r),
            "effects": self._given_effects(),
            "learns_effects": not self.effects,
            "system": 1 + int(digest(self.horizon, [each.tolist() for each in (f, h, q, r)]), 16) // 4,
            "locate": self.initial_mean is None and self.initial_cov is None,
            "ahead_h": ahead_h,
            "ahead_var": ahead_var,
        } | (_in_continuous_time(f, q) if self.step else {})

    def _given_effects(self) -> Array:
        m, k = len(self.observation), len(self.covariates)
        return as_matrix("effects", self.effects, m, k) if self.effects else np.zeros((m, max(k, 1)))

    def inputs(self) -> tuple[Input, ...]:
        return with_covariate_input(self.covariates, *super().inputs())

    def outputs(self) -> tuple[Output, ...]:
        return (
            *self._moments(),
            Output("forecast", "Each reading, `horizon` steps ahead.", parts=self._per_reading("forecast{}")),
            Output("forecast_sd", "Its standard deviation.", parts=self._per_reading("forecast{}_sd")),
            Output("surprise", "How far the readings present fell from their forecast.", "normal deviations"),
            RESIDUAL,
            *delayed_outputs(self.lag, *self._moments()),
            *self._learned(numbered("state_cov{}", len(self.transition)) + self._per_reading("obs_cov{}")),
        )

    def chart(self) -> list[Panel]:
        forecasts, observation = self._per_reading("forecast{}"), np.array(self.observation)
        return state_panels(
            self._per_reading("value{}"), len(self.transition), forecasts, self.horizon, observation
        )

    def warmup(self) -> int:
        return max(10, 2 * len(self._states()))

    def kernel(self) -> Kernel:
        return with_held_covariates(self._filter(), self.inputs())

    def _filter(self) -> Kernel:
        (own, m), n = self._sizes(), len(self._states())
        live = Kernel(
            step_in_time if self.step else step_by_count,
            self._constants(),
            {"seen": "i8", "mean": ("f8", (n,)), "cov": ("f8", (n, n))},
            # Two gains, for odd and even steps: a settled covariance may alternate in its last digit.
            {"kalman": kalman.workspace(n, m), "over": continuous.workspace(n)}
            | {"gains": (gain_cache.record(n), (2,)), "forecast_sds": ("f8", (2,))}
            | {"h": ("f8", (m, n)), "ahead_h": ("f8", (m, n)), "y": ("f8", (m,))},
        )
        look_back = look_back_in_time if self.step else look_back_by_count
        if self.learning == "none":
            return with_lag(live, self.lag, look_back, rts.ring(n, self.lag), rts.workspace(n))
        constants = {**live.constants, "ahead_weights": self._ahead_weights()}
        probe = replace(live, step=step_in_time if self.step else step_uncached, constants=constants)
        numbers = np.pad(np.arange(own), (0, n - own))  # an effect has no noise, whatever its number
        return with_learned_noise(
            with_lag(probe, self.lag, look_back, rts.ring(n, self.lag), rts.workspace(n)),
            probe,
            {"diffusion" if self.step else "q": numbers, "r": own + np.arange(m)},
            self.memory,
            refresh_in_time if self.step else refresh_by_count,
        )

    def _ahead_weights(self) -> Array:
        """(m, n, n): what each entry of state_cov adds to the variance of each forecast."""
        f, h, _, _ = self._system()
        rows = np.array([h @ np.linalg.matrix_power(f, k) for k in range(self.horizon)])
        return np.asarray(np.einsum("kja,kjb->jab", rows, rows))

    def smoother(self) -> Smoother:
        if self.learning != "none":
            raise ConfigError(
                'learning: should be "none" to smooth; `fit` finds the noise for a whole series'
            )
        c = self._constants()
        states = dict(zip(self._states(), np.eye(len(c["f"])), strict=True))
        if self.step:
            return kalman_smoother(c["drift"], c["diffusion"], states, continuous=True)
        return kalman_smoother(c["f"], c["q"], states)

    def fitting(self, readings: Readings) -> Fitting:
        free = [Free("transition", scale=0.3, when="asked"), Free("observation", when="asked")]
        free += [Free(name, kind="covariance", when="always") for name in ("state_cov", "obs_cov")]
        free += [Free("effects", when="asked")] if self.effects else []
        _, _, q, r = self._system()
        has_density = not (self.step or self.covariates) and all(
            np.linalg.eigvalsh(cov)[0] > 0 for cov in (q, r)
        )
        return self._fitting(free, paths=Linear._draw_paths if has_density else None)

    def _draw_paths(
        self, states: Array, readings: Readings, count: int, rng: np.random.Generator
    ) -> PathDensity:
        f, _, q, _ = self._system()
        paths = gaussian_paths.draw(states["mean"], states["cov"], f, q, count, rng)
        values = np.column_stack(list(readings.values()))
        return lambda other: gaussian_paths.log_density(paths, values, *other._system())

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        """Covariates are flags that seldom switch. Effects that are to be learned are drawn."""
        (n, m), k = self._sizes(), len(self.covariates)
        system = System(*self._system())
        states, values = system.simulate(self._prior(system.q, system.r)["mean0"], steps, rng)
        flags = (rng.random((steps, k)) < SWITCHES).cumsum(axis=0) % 2.0
        effects = np.array(
            self.effects or rng.normal(0, 5 * math.sqrt(max(system.q.max(), system.r.max())), (m, k))
        )
        states[:, n:] = effects.ravel()[: len(self._learned_effects())]
        return self._simulation(states, np.hstack([values + flags @ effects.T, flags]))


def _in_continuous_time(f: Array, q: Array) -> dict[str, Array]:
    """The continuous dynamics that give f and q over one step."""
    drift = continuous.generator_of(f)
    if drift is None:
        raise ValueError("transition: a zero or negative eigenvalue has no part steps; leave `step` unset")
    to_step = continuous.noise_map(drift)
    diffusion = np.linalg.lstsq(to_step, q.ravel())[0].reshape(q.shape)
    values, vectors = np.linalg.eigh(diffusion)
    usable = vectors * values.clip(0) @ vectors.T
    if values[0] < -1e-4 * values[-1]:
        nearest = [[float(f"{x:.6g}") for x in row] for row in (to_step @ usable.ravel()).reshape(q.shape)]
        raise ValueError(
            f"state_cov: no continuous noise adds up to this over a step; try {nearest}, or unset `step`"
        )
    return {"drift": drift, "diffusion": usable if values[0] < 0 else diffusion}


@inline_kernel
def step_by_count(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """One Kalman step: mean (n,), cov (n, n), reading.value (m,)."""
    y = reading.value
    is_simple = len(y) == 1 and not len(covariates_of(reading))
    if is_simple and not (tick.first or math.isnan(y[0]) or (c.locate and not state.seen)):
        slot = tick.step & 1
        if gain_cache.holds(work.gains[slot], c.system, state.cov) or _derive(c, state, work, slot):
            return _update_by_gain(c, state, work, slot, y[0], out)
    return step_uncached(c, state, work, reading, tick, out)


@inline_kernel
def step_uncached(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    if tick.dt and not tick.first:
        kalman.predict(state.mean, state.cov, c.f, c.q, work.kalman)
    return _update(c, state, work, reading, tick, out)


@kernel
def _derive(c: Record, state: Record, work: Record, slot: int) -> bool:
    kept = work.gains[slot]
    usable = gain_cache.derive(kept, c.system, state.cov, c.f, c.q, c.h[0], c.r[0, 0], work.kalman)
    work.forecast_sds[slot] = math.sqrt(quadratic_form(c.ahead_h[0], kept.after) + c.ahead_var[0])
    return usable


@inline_kernel
def _update_by_gain(c: Record, state: Record, work: Record, slot: int, y: float, out: Record) -> int:
    kept = work.gains[slot]
    residual = gain_cache.apply(kept, state.mean, state.cov, c.f, c.h[0], y, work.kalman.vector)
    for i in range(len(state.mean)):
        if not math.isfinite(state.mean[i]):
            return BROKEN
    out.loglik, out.surprise, out.residual = kept.log_scale - residual * residual / 2, abs(residual), residual
    for i in range(len(state.mean)):
        out.mean[i], out.sd[i] = state.mean[i], kept.sd[i]
    out.forecast[0], out.forecast_sd[0] = dot(c.ahead_h[0], state.mean), work.forecast_sds[slot]
    return OK


@kernel
def step_in_time(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """The same, with F and Q for the time that has passed."""
    if not tick.first:
        if tick.dt == 1:
            copy_matrix(c.f, work.over.f)
            copy_matrix(c.q, work.over.q)
        else:
            continuous.discretise(c.drift, c.diffusion, tick.dt, work.over)
        kalman.predict(state.mean, state.cov, work.over.f, work.over.q, work.kalman)
    return _update(c, state, work, reading, tick, out)


@inline_kernel
def _update(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    mean, cov, u = state.mean, state.cov, covariates_of(reading)
    h, ahead_h, y = c.h, c.ahead_h, reading.value
    if len(u):
        _explain(c, work, y, u)
        h, ahead_h, y = work.h, work.ahead_h, work.y
    if tick.first:
        copy_vector(c.mean0, mean)
        copy_matrix(c.cov0, cov)
    if c.locate:
        _locate(c.h, state, y)
    loglik, statistic, seen = kalman.update(mean, cov, h, c.r, y, work.kalman)
    for i in range(len(mean)):
        if not math.isfinite(mean[i] + cov[i, i]):
            return BROKEN
    if seen:
        out.loglik, out.surprise = loglik, chi_square_as_normal(statistic, seen)
        out.residual = work.kalman.residual
    for i in range(len(mean)):
        out.mean[i], out.sd[i] = mean[i], math.sqrt(cov[i, i])
    for j in range(len(y)):
        out.forecast[j] = dot(ahead_h[j], mean) + dot(u, c.effects[j])
        out.forecast_sd[j] = math.sqrt(quadratic_form(ahead_h[j], cov) + c.ahead_var[j])
    return OK


@inline_kernel
def _explain(c: Record, work: Record, y: Array, u: Array) -> None:
    """For covariates u (k,): work.y ← y less given effects; work.h and ahead_h ← with learned ones."""
    copy_matrix(c.h, work.h)
    copy_matrix(c.ahead_h, work.ahead_h)
    first = len(c.f) - len(y) * len(u)
    for j in range(len(y)):
        work.y[j] = y[j] - dot(u, c.effects[j])
        for i in range(len(u) if c.learns_effects else 0):
            work.h[j, first + j * len(u) + i] = work.ahead_h[j, first + j * len(u) + i] = u[i]


@inline_kernel
def _locate(h: Array, state: Record, y: Array) -> None:
    """Centre the vague prior on the first reading: at 0 it would bias precise readings far from 0."""
    if state.seen:
        return
    for j in range(len(y)):
        size = dot(h[j], h[j])
        if size > 0 and not math.isnan(y[j]):
            shift = (y[j] - dot(h[j], state.mean)) / size
            for i in range(len(state.mean)):
                state.mean[i] += h[j, i] * shift
            state.seen = 1


@kernel
def refresh_by_count(c: Record, work: Record) -> None:
    """c.ahead_var ← what follows from a new c.q and c.r."""
    for j in range(len(c.r)):
        c.ahead_var[j] = c.r[j, j]
        for i in range(len(c.q)):
            c.ahead_var[j] += dot(c.ahead_weights[j, i], c.q[i])


@kernel
def refresh_in_time(c: Record, work: Record) -> None:
    continuous.discretise(c.drift, c.diffusion, 1.0, work.over)
    copy_matrix(work.over.q, c.q)
    refresh_by_count(c, work)


@kernel
def look_back_by_count(c: Record, state: Record, work: Record, tick: Tick, out: Record) -> None:
    _look_back(state, c.f, c.q, work.lag, out)


@kernel
def look_back_in_time(c: Record, state: Record, work: Record, tick: Tick, out: Record) -> None:
    _look_back(state, work.over.f, work.over.q, work.lag, out)


@inline_kernel
def _look_back(state: Record, f: Array, q: Array, past: Record, out: Record) -> None:
    copy_vector(state.mean, past.mean)
    copy_matrix(state.cov, past.cov)
    if rts.look_back(state.lag, f, q, past):
        for i in range(len(f)):
            out.delayed_mean[i], out.delayed_sd[i] = past.mean[i], math.sqrt(max(past.cov[i, i], 0.0))
