"""Models that are a Kalman filter with matrices of their own.

A `Preset` gives a `System` and named read-outs of its state, and gets its kernel, simulator and
smoother. A model with more to do in a step joins `begin`, `predict`, `absorb` and `publish` itself.

Steps are whole, and the readings' noises independent. A state with no stationary law, such as a
trend, is `pinned` by the first value of one reading, which is then not scored.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from driftline.declare import clock
from driftline.declare.limits import outlier_setting, restart_setting, stuck_setting
from driftline.declare.model import RESIDUAL, SURPRISE, Kernel, Model, Simulation
from driftline.declare.smoothing import Smoother, Trace, gaussian_smoother, with_sds
from driftline.declare.stepping import BROKEN, Tick
from driftline.filters.gaussian import kalman
from driftline.filters.gaussian.system import Readout, System
from driftline.guards import calm, monitor
from driftline.guards.checks import extend, is_outlier, must_restart
from driftline.guards.flat_line import with_flat_line
from driftline.learning import scale
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import copy_matrix, dot, fill, quadratic_form

# With a learned scale only a lone outlier is set aside, since real series jump so far.
# With a given scale all are, and the limit is wide so that the likelihood is exact for all but garbage.
LIMIT_IF_LEARNED, LIMIT_IF_GIVEN = 6.0, 25.0
SCALE_MEMORY = 500.0  # readings

SCORES = (replace(SURPRISE, description="How far a reading fell from its forecast, at most."), RESIDUAL)


def kernel_of(
    model: Model, system: System, readouts: Mapping[str, Readout], pinned: Mapping[int, int]
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Constants, state and work. Read-outs fill the model's outputs NAME and, if there is one, NAME_sd.

    `pinned` maps a reading to the state that it pins.
    """
    scale_known = not isinstance(model, UnknownScale) or model.shock_sd_given
    (m, n), columns = system.h.shape, model.output_columns
    places = [[columns.index(c) if c in columns else -1 for c in with_sds([name])] for name in readouts]
    rows, offsets, noises = (np.array(each, float) for each in zip(*readouts.values(), strict=True))
    constants = {
        "f": system.f,
        "q": system.q,
        "h": system.h,
        "r": np.diag(system.r),
        "drift": np.zeros(n) + system.drift,
        "offset": np.zeros(m) + system.offset,
        "cov0": system.settled(list(pinned.values())),
        "pins": [pinned.get(j, -1) for j in range(m)],
        "scale_known": scale_known,
        "outlier_limit": model.outlier_limit or (LIMIT_IF_GIVEN if scale_known else LIMIT_IF_LEARNED),
    } | {"rows": rows, "offsets": offsets, "noises": noises, "places": places}
    state = {"clock": clock.CLOCK, "mean": ("f8", (n,)), "cov": ("f8", (n, n)), "seen": ("i8", (m,))}
    state |= {"wild": ("i8", (m,)), "scale": scale.SCALE, "feed": monitor.MONITOR, "calm": calm.CALM}
    return constants, state, {"kalman": kalman.workspace(n)}


class UnknownScale(Model):
    """A model of one series whose scale is learned, unless its setting `shock_sd` gives it."""

    state_settings: ClassVar[tuple[str, ...]] = ("step", "shock_sd_given")

    stuck_after: int | None = stuck_setting(10)
    outlier_limit: Annotated[float | None, outlier_setting(None)] = Field(
        None, description="A reading further from its forecast is set aside. Unset: 6, or 25 with `shock_sd`."
    )
    restart_after: int | None = restart_setting(5)

    @property
    def shock_sd_given(self) -> bool:
        """If not, the state's covariance is in units of the learned variance."""
        return dict(self)["shock_sd"] is not None

    def _guarded(self, live: Kernel) -> Kernel:
        return live if self.shock_sd_given else with_flat_line(live, self)


class Preset(Model):
    """Its first inputs are the system's readings, in order, and its outputs include `SCORES`."""

    pinned: ClassVar[Mapping[int, int]] = {}  # by reading: the state that its first value pins
    logged: ClassVar[Mapping[int, float]] = {}  # by reading: the system sees this times its logarithm

    outlier_limit: float | None = outlier_setting(LIMIT_IF_GIVEN)
    restart_after: int | None = restart_setting(5)

    @abstractmethod
    def system(self) -> System: ...

    @abstractmethod
    def estimates(self) -> dict[str, Readout]:
        """Read-outs of the state now, by output."""

    def forecasts(self) -> dict[str, Readout]:
        """Read-outs that look ahead, and so are neither simulated nor smoothed."""
        return {}

    def kernel(self) -> Kernel:
        readouts = self.estimates() | self.forecasts()
        constants, state, work = kernel_of(self, self.system(), readouts, self.pinned)
        logs = [float(self.logged.get(j, 0)) for j in range(len(self.input_columns))]
        return Kernel(step, constants | {"logs": logs}, state, work)

    def simulate_from(
        self, start: Sequence[float], hidden: Sequence[str], steps: int, rng: np.random.Generator
    ) -> Simulation:
        """With the true values of the estimates `hidden`."""
        (states, values), estimates = self.system().simulate(start, steps, rng), self.estimates()
        for j, factor in self.logged.items():
            values[:, j] = np.exp(np.minimum(values[:, j] / factor, 700))
        truth = {name: states @ estimates[name].row + estimates[name].offset for name in hidden}
        return Simulation(dict(zip(self.input_columns, values.T, strict=False)), truth)

    def smoother(self) -> Smoother:
        system, estimates = self.system(), self.estimates()

        def linearise(trace: Trace, means: Array, covs: Array) -> tuple[Array, Array, Array]:
            steps, which = np.unique(trace.whole_steps(), return_inverse=True)
            # What follows a new start says nothing about what came before.
            unlinked = (0 * system.f, np.eye(len(system.f)), np.zeros(len(system.f)))
            spans = [unlinked if each == clock.START else system.over(each) for each in steps]
            f, q, moved = (np.array(each)[which] for each in zip(*spans, strict=True))
            for j, i in self.pinned.items():
                q[trace.states["seen"][:, j] == 0, i, i] += kalman.VAGUE * system.q.max()
            return np.einsum("tij,tj->ti", f, means) + moved, f, q

        plain = gaussian_smoother({name: each.row for name, each in estimates.items()}, linearise)

        def back(trace: Trace, later: Any) -> tuple[Sequence[Array], Any]:
            columns, later = plain.back(trace, later)
            offsets = [x for each in estimates.values() for x in (each.offset, 0.0)]
            shifted = [column + offset for column, offset in zip(columns, offsets, strict=True)]
            unknown = [np.isnan(trace.outputs[name]) for name in estimates for _ in range(2)]
            return [np.where(no, np.nan, x) for no, x in zip(unknown, shifted, strict=True)], later

        return Smoother(plain.columns, back)


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    values = as_numbers(reading)
    for _ in range(begin(c, state, tick)):
        predict(c.f, c.q, c.drift, state, work)
    for j in range(len(values)):
        absorb(c, state, work, j, c.logs[j] * math.log(values[j]) if c.logs[j] else values[j], out)
    return publish(c, state, tick, out)


@inline_kernel
def begin(c: Record, state: Record, tick: Tick) -> int:
    """The steps to predict through; or `clock.START`, with the filter set to its prior."""
    steps = clock.whole_steps(state.clock, tick)
    if steps == clock.START:
        fill(state.mean, 0.0)
        copy_matrix(c.cov0, state.cov)
        for j in range(len(state.seen)):
            state.seen[j] = state.wild[j] = 0
    return steps


@kernel
def predict(f: Array, q: Array, drift: Array, state: Record, work: Record) -> None:
    kalman.predict(state.mean, state.cov, f, q, work.kalman)
    for i in range(len(drift)):
        state.mean[i] += drift[i]


@kernel
def absorb(c: Record, state: Record, work: Record, j: int, y: float, out: Record) -> tuple[float, float]:
    """Score reading j, and update on it unless it is missing or set aside.

    Returns the innovation and its variance over the scale's; the first is NaN if it was not used.
    """
    h, y = c.h[j], y - c.offset[j]
    if math.isnan(y):
        return math.nan, math.nan
    teaches = j == 0 and monitor.watch(c, state.feed, y) and not c.scale_known
    if c.pins[j] >= 0 and not state.seen[j]:
        kalman.diffuse_update(state.mean, state.cov, h, c.r[j], y, c.pins[j], work.kalman.vector)
        state.seen[j] = 1
        return math.nan, math.nan
    error, variance = y - dot(h, state.mean), quadratic_form(h, state.cov) + c.r[j]
    # An exact reading leaves nothing for another in the same step to add.
    if not (_is_known(c, state, h) and variance > 1e-9 * quadratic_form(h, c.q)):
        return math.nan, math.nan
    square, dof = scale_of(c, state)
    if square > 0:
        loglik, residual = scale.score(error, variance * square, dof)
        if math.isnan(out.loglik):
            out.loglik, out.surprise, out.residual = 0.0, 0.0, residual
        out.loglik, out.surprise = out.loglik + loglik, max(out.surprise, abs(residual))
        state.wild[j] = extend(state.wild[j], is_outlier(c, residual))
    if teaches:
        scale.learn(state.scale, error * error / variance, square, 1.0, SCALE_MEMORY)
        if square > 0 and not state.feed.repeats:
            _follow_fall(state, error / math.sqrt(variance * square))
    if state.seen[j] and (state.wild[j] > 0 if c.scale_known else state.wild[j] == 1):
        return math.nan, variance
    state.seen[j] = 1
    return kalman.update_scalar(state.mean, state.cov, h, c.r[j], y, work.kalman)


@inline_kernel
def _follow_fall(state: Record, z: float) -> None:
    ratio = calm.fall(state.calm, z, state.scale.dof)
    if ratio < 1:
        scale.fade(state.scale, scale.DOF_AFTER_FALL)
        state.scale.squares *= ratio


@kernel
def publish(c: Record, state: Record, tick: Tick, out: Record) -> int:
    """Write the read-outs, and give the step's status."""
    began_wildly = monitor.began_wildly(state.feed) or (state.calm.falls > 0 and tick.step < scale.YOUNG)
    for j in range(len(state.wild)):
        if must_restart(c, state.wild[j]) or (began_wildly and not c.scale_known):
            return BROKEN
    for i in range(len(state.mean)):
        if not math.isfinite(state.mean[i] + state.cov[i, i]):
            return BROKEN
    numbers, square = as_numbers(out), noise_variance(c, state)
    for k in range(len(c.rows)):
        row = c.rows[k]
        if _is_known(c, state, row):
            numbers[c.places[k, 0]] = dot(row, state.mean) + c.offsets[k]
            if c.places[k, 1] >= 0:
                variance = max(quadratic_form(row, state.cov), 0.0) + c.noises[k]
                numbers[c.places[k, 1]] = math.sqrt(square * variance)
    return clock.status_after(tick)


@inline_kernel
def noise_variance(c: Record, state: Record) -> float:
    """What all covariances are to be multiplied by; NaN until that is known."""
    return scale.widened(*scale_of(c, state))


@inline_kernel
def scale_of(c: Record, state: Record) -> tuple[float, float]:
    """s², and its degrees of freedom."""
    return (1.0, math.inf) if c.scale_known else (scale.variance(state.scale), state.scale.dof)


@inline_kernel
def _is_known(c: Record, state: Record, row: Array) -> bool:
    """Whether row·x is free of states that are still to be pinned."""
    known = True
    for j in range(len(c.pins)):
        known &= c.pins[j] < 0 or state.seen[j] > 0 or row[c.pins[j]] == 0
    return known
