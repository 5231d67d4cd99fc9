"""An autoregressive moving average about a mean (Box and Jenkins 1970).

    u = value − mean, or the value's change − mean        u' = Σ ar·(past u) + Σ ma·(past e) + e'

The state is the value, the last p of u and the last q of e. It starts from its stationary law, so
with every parameter given the likelihood is exact, also with readings missing. Coefficients left
unset are learned by regressing each reading on the state before it (extended least squares).
They may be mildly explosive, which suits a series that grows. Away from the last reading, in a forecast
or across a gap, that growth compounds to about e and then stops.
"""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from driftline.declare import (
    Fitting,
    Free,
    Input,
    Kernel,
    Output,
    Panel,
    Readings,
    Rule,
    Simulation,
    Tick,
    clock,
    kernel,
    setting,
    with_sd,
)
from driftline.declare.matrices import Vector
from driftline.declare.rule import OUTLIER
from driftline.declare.transform import Transformed
from driftline.families import preset
from driftline.families.preset import SCORES, UnknownScale
from driftline.filters.gaussian.system import Readout, System, is_stationary
from driftline.guards.checks import is_stuck
from driftline.learning import least_squares
from driftline.numerics.jit import Array, Record, inline_kernel
from driftline.numerics.matrices import copy_matrix, copy_vector, dot, quadratic_form

LARGEST_ORDER = 30
MEMORY = 1000  # readings, for the mean and the coefficients
PRIOR = 0.5  # variance of a coefficient
FIRST_ERRORS, FIRST_LIMIT = (
    10,
    4.0,
)  # while the scale rests on so few, a case this many shocks out is not used
# The largest roots that may be learned. Beyond 1, those of `ma` would let the inferred shocks explode.
AR_RADIUS, MA_RADIUS = 1.1, 1.0

Coefficients = Annotated[Vector, Field(max_length=LARGEST_ORDER)]


class Arma(UnknownScale, Transformed):
    name = "arma"
    area = "General"
    summary = "Forecasts from a series' own past: ARMA, with or without differencing."
    state_settings = (*UnknownScale.state_settings, "orders", "difference", "transform")

    ar_order: int | None = setting(
        None, "p. Unset: as in `ar`; or 2, unless `ma` is set.", ge=0, le=LARGEST_ORDER
    )
    ma_order: int | None = setting(
        None, "q. Unset: as in `ma`; or 1, unless `ar` is set.", ge=0, le=LARGEST_ORDER
    )
    difference: bool = setting(False, "Model the changes, for a series that wanders or grows.")
    ar: Coefficients | None = setting(None, "The weights of past values, newest first. Unset: learned.")
    ma: Coefficients | None = setting(None, "The weights of past shocks. Unset: learned.")
    mean: float | None = setting(
        None, "Of the values, or of their changes. Unset: learned.", "value", ge=-1e100, le=1e100
    )
    shock_sd: float | None = setting(
        None, "Standard deviation of a shock. Unset: learned.", "value", gt=0, le=1e100
    )
    horizon: int = setting(1, "How far ahead `forecast` looks.", "steps", ge=1, le=1000)

    @model_validator(mode="after")
    def _check_coefficients(self) -> Self:
        for name, given, order in (("ar", self.ar, self.ar_order), ("ma", self.ma, self.ma_order)):
            if given is not None and order not in (None, len(given)):
                raise ValueError(f"{name}: should have {order} numbers, as {name}_order says")
        if not is_stationary(self.ar or []):
            raise ValueError("ar: should be stationary; for a series that wanders, set `difference`")
        if not is_stationary([-x for x in self.ma or []]):
            raise ValueError("ma: should be invertible, with every root of 1 + ma₁·z + … outside |z| = 1")
        return self

    @property
    def orders(self) -> tuple[int, int]:
        p = (2 if self.ma is None else 0) if self.ar_order is None else self.ar_order
        q = (1 if self.ar is None else 0) if self.ma_order is None else self.ma_order
        return p if self.ar is None else len(self.ar), q if self.ma is None else len(self.ma)

    def inputs(self) -> tuple[Input, ...]:
        return (Input("value", "The reading."),)

    def outputs(self) -> tuple[Output, ...]:
        p, q = self.orders
        names = (*(f"ar_{i + 1}" for i in range(p)), *(f"ma_{i + 1}" for i in range(q)), "mean", "shock_sd")
        return self.with_bands(
            *with_sd("filled", "The reading, or its estimate where it is missing or wild.", "value"),
            *with_sd("forecast", "The reading `horizon` steps ahead.", "value"),
            *SCORES,
            Output("parameters", "The parameters, as given or learned.", parts=names),
        )

    def chart(self) -> list[Panel]:
        return [Panel("Value", ["value"], ["filled"], {"forecast": self.horizon})]

    def alerts(self) -> dict[str, Rule]:
        return {"outlier": OUTLIER}

    def _system(self, ar: list[float], ma: list[float]) -> System:
        """With a mean of 0."""
        p, n = len(ar), 1 + len(ar) + len(ma)
        f, shocked = np.eye(n, k=-1), np.isin(np.arange(n), [0, 1, p + 1])
        f[shocked] = 0
        f[: 1 + bool(p), 1:] = [*ar, *ma]
        f[0, 0] = self.difference
        return System(
            f, np.eye(1, n), np.outer(shocked, shocked) * (self.shock_sd or 1.0) ** 2, np.zeros((1, 1))
        )

    def kernel(self) -> Kernel:
        p, q = self.orders
        n, system = 1 + p + q, self._system(self.ar or [0.0] * p, self.ma or [0.0] * q)
        pinned = {0: 0} if self.difference or self.mean is None else {}
        constants, state, work = preset.kernel_of(self, system, {"filled": Readout(system.h[0])}, pinned)
        constants |= {
            "p": p,
            "difference": self.difference,
            "unknown": np.repeat([0.0, self.ar is None, self.ma is None], [1, p, q]),
            "centre": math.nan if self.mean is None else self.mean,
            "horizon": self.horizon,
        }
        vector, matrix = ("f8", (n,)), ("f8", (n, n))
        state |= {"count": "f8", "centre": "f8", "learned": ("f8", (1, n)), "learned_cov": matrix}
        state |= {"unread": "i8"}  # steps since the last reading that was used
        work |= dict.fromkeys(("drift", "before", "row", "spare"), vector)
        work |= {"f": matrix, "tame": matrix, "target": ("f8", (1,))}
        return self.transformed(self._guarded(Kernel(step, constants, state, work)))

    def fitting(self, readings: Readings) -> Fitting:
        p, q = self.orders
        values = np.diff(self.on_filter_scale(readings["value"]), int(self.difference))
        values = values[np.isfinite(values)]
        mean, sd = (float(values.mean()), float(values.std()) or 1.0) if len(values) else (0.0, 1.0)
        u = (values - mean) / sd
        first = float(u[1:] @ u[:-1]) / (len(u) + 1) if p else 0.0  # an AR(1) to start from
        free = [Free("ar", first * np.eye(1, p)[0], scale=0.1), Free("ma", np.zeros(q), scale=0.1)]
        free = [each for each in free if len(each.start)]
        free += [Free("mean", mean, scale=sd / 5), Free("shock_sd", sd * math.sqrt(1 - first**2))]
        return Fitting(free, fixed={"ar_order": p, "ma_order": q})

    def simulate(self, steps: int, rng: np.random.Generator) -> Simulation:
        from scipy.signal import lfilter

        self.check_simulable()
        p, q = self.orders
        ar, ma = self.ar or [0.9, -0.3, *[0.0] * p][:p], self.ma or [0.4, *[0.0] * q][:q]
        shocks = rng.normal(0, self.shock_sd or 1.0, 200 + steps + self.horizon)
        values = lfilter([1, *ma], [1, *np.negative(ar)], shocks)[200:] + (self.mean or 0.0)
        values = values.cumsum() if self.difference else values
        return Simulation({"value": values[:steps].copy()}, {"forecast": values[self.horizon :]})


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    steps, y = preset.begin(c, state, tick), reading.value
    if tick.first:
        least_squares.reset(state.learned_cov, PRIOR)
    _assemble(c, state, work)
    if steps == clock.START:
        state.mean[0], state.count, state.unread = work.drift[0], 0, 0
    free = _tame(c, work, state.unread + steps)
    for _ in range(steps):
        state.unread += 1
        copy_vector(state.mean, work.before)
        preset.predict(work.f if state.unread <= free else work.tame, c.q, work.drift, state, work)
    change = state.mean[0] - work.before[0]
    error, variance = preset.absorb(c, state, work, 0, y, out)
    if not (state.wild[0] or is_stuck(c, state.feed.repeats)):
        # A far wider forecast than usual means that the state before was a guess.
        if steps > 0 and variance < 2 * c.q[0, 0]:
            _learn_coefficients(c, state, work, error)
        if not c.difference:
            _learn_mean(c, state, y)
        elif steps > 0:
            _learn_mean(c, state, change + error / state.unread)
    is_used = not (math.isnan(y) or (state.wild[0] and math.isnan(error)))
    if is_used:
        state.unread = 0
        _project(c, state, work)
    _assemble(c, state, work)
    if state.seen[0] or c.pins[0] < 0:
        _forecast(c, state, work, out)
    return preset.publish(c, state, tick, out)


@kernel
def _assemble(c: Record, state: Record, work: Record) -> None:
    """work.f and work.drift ← this key's own system."""
    for i in range(len(c.f)):
        work.drift[i] = 0.0
        for j in range(len(c.f)):
            work.f[i, j] = c.f[i, j] + (i <= min(c.p, 1)) * c.unknown[j] * state.learned[0, j]
    work.drift[0] = state.centre if math.isnan(c.centre) else c.centre


@kernel
def _tame(c: Record, work: Record, steps: int) -> int:
    """For how many of `steps` from the last reading work.f may serve. work.tame ← the system for the rest."""
    if steps <= 1:
        return steps
    copy_matrix(work.f, work.tame)
    radius = _restrain(work.tame[0], 1, c.p, 1.0, 1.0, work.spare)
    if radius == 1:
        return steps
    copy_vector(work.tame[0, 1:], work.tame[1, 1:])
    return math.ceil(1 / math.log(radius))


@kernel
def _learn_coefficients(c: Record, state: Record, work: Record, error: float) -> None:
    """Extended least squares: regress on the state before, in units of a shock."""
    sd = math.sqrt(c.q[0, 0] * preset.scale_of(c, state)[0])
    largest = abs(error)
    for i in range(len(work.row)):
        work.row[i] = c.unknown[i] * work.before[i] / sd
        largest = max(largest, abs(c.unknown[i] * work.before[i]))
    # A first scale that is far too small by chance would fix wrong coefficients for good.
    if sd > 0 and (c.scale_known or state.scale.dof > FIRST_ERRORS or largest < FIRST_LIMIT * sd):
        work.target[0] = dot(state.learned[0], work.row) + error / sd
        least_squares.loosen(state.learned_cov, 1 / MEMORY**2, PRIOR)
        least_squares.regress(state.learned, state.learned_cov, work.row, work.target, work.spare)


@inline_kernel
def _project(c: Record, state: Record, work: Record) -> None:
    """Keep what is learned within its region, as recursive estimators need (Ljung and Söderström 1983)."""
    _restrain(state.learned[0], 1, c.p, 1.0, AR_RADIUS, work.spare)
    _restrain(state.learned[0], 1 + c.p, len(c.f) - 1 - c.p, -1.0, MA_RADIUS, work.spare)


@kernel
def _learn_mean(c: Record, state: Record, value: float) -> None:
    """A running average. Past values are kept as deviations from it, so they move the other way."""
    if math.isnan(c.centre) and not math.isnan(value):
        state.count = min(state.count + 1, MEMORY)
        move = (value - state.centre) / state.count
        state.centre += move
        for i in range(c.p if state.count > 1 else 0):
            state.mean[1 + i] -= move


@kernel
def _forecast(c: Record, state: Record, work: Record, out: Record) -> None:
    """The value `horizon` steps on is row·x + offset + noise; each step takes row to row·F."""
    n, row, offset, noise = len(c.f), work.row, 0.0, 0.0
    for j in range(1, n):
        out.parameters[j - 1] = work.f[0, j]
    free = _tame(c, work, state.unread + c.horizon)
    copy_vector(c.h[0], row)
    for ahead in range(state.unread + c.horizon, state.unread, -1):
        f = work.f if ahead <= free else work.tame
        offset, noise = offset + dot(row, work.drift), noise + quadratic_form(row, c.q)
        copy_vector(row, work.spare)
        for j in range(n):
            row[j] = 0.0
            for i in range(n):
                row[j] += work.spare[i] * f[i, j]
    square = preset.noise_variance(c, state)
    out.forecast = dot(row, state.mean) + offset
    out.forecast_sd = math.sqrt(square * (quadratic_form(row, state.cov) + noise))
    out.parameters[n - 1], out.parameters[n] = work.drift[0], math.sqrt(square * c.q[0, 0])


@inline_kernel
def _restrain(row: Array, start: int, p: int, sign: float, radius: float, spare: Array) -> float:
    """Draw the roots of the autoregression sign·row[start:start+p] in to `radius`, all by one factor.

    Returns that factor, found by bisection; 1 if they are within it already.
    """
    if _roots_within(row, start, p, sign, radius, spare):
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(30):
        middle = (low + high) / 2
        if _roots_within(row, start, p, sign, radius / middle, spare):
            low = middle
        else:
            high = middle
    for j in range(p):
        row[start + j] *= low ** (j + 1)
    return 1 / low


@inline_kernel
def _roots_within(row: Array, start: int, p: int, sign: float, radius: float, a: Array) -> bool:
    """Durbin and Levinson's recursion, run backwards: no partial correlation may reach ±1."""
    factor = sign
    for i in range(p):
        factor /= radius
        a[i] = row[start + i] * factor
    for k in range(p - 1, -1, -1):
        if abs(a[k]) >= 1:
            return False
        for i in range((k + 1) // 2):
            low, high, left = a[i], a[k - 1 - i], 1 - a[k] * a[k]
            a[i], a[k - 1 - i] = (low + a[k] * high) / left, (high + a[k] * low) / left
    return True
