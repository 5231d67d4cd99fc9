"""One step of every equation's particle filter.

An equation works in its own `unit`, from its own `origin`; both are fixed when it starts. Until then
its `unit` is 0, and it adds nothing to the others. A missing value is replaced by its forecast.
"""

import math
from typing import Any

from numpy import float32 as f32

from driftline.declare import BROKEN, OK, Tick
from driftline.declare.clock import at_least_one_step
from driftline.declare.target import is_idle
from driftline.filters.discrete.belief import add_tails
from driftline.filters.mixture import per_particle_kalman
from driftline.filters.particle import driver, smc
from driftline.guards import checks
from driftline.learning import moments
from driftline.models.macro.tvp_var.summaries import predictive, publish, set_regressors
from driftline.numerics.distributions import LOG_2PI, deviate_between
from driftline.numerics.elementary import clamp, log32
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import fill
from driftline.numerics.random import Word, fill_normal

LOWEST_H, HIGHEST_H = f32(-5), f32(7)
WRONG_UNIT = 1000.0  # the key starts again when changes have become this many times smaller than the unit
MEMORY = 40.0  # readings, for the usual volatility and the size of changes


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    equations, n = state.equations, len(state.equations)
    for i in range(n):
        if not math.isnan(reading.values[i]):
            equations[i].repeats = checks.extend(equations[i].repeats, reading.values[i] == equations[i].last)
    steps = 0 if is_idle(reading, tick) else at_least_one_step(tick)
    for left in range(steps - 1, -1, -1):
        set_regressors(equations, work.x)
        for i in range(n):
            equation, work.changes[i] = equations[i], 0.0
            if equation.unit > 0:
                _drift(c, equations, i, work)
                value = math.nan if left else (reading.values[i] - equation.origin) / equation.unit
                draws = Tick(False, state.draws, 1.0, tick.time, tick.stream)
                work.changes[i] = _absorb(c, equation, i, value - equation.lags[0], work, draws, out)
            if i < n - 1:
                work.x[len(work.x) - n + 1 + i] = work.changes[i]
        for i in range(n):
            lags = equations[i].lags
            for lag in range(len(lags) - 1, 0, -1):
                lags[lag] = lags[lag - 1]
            lags[0] += work.changes[i]
        state.draws += 1
    for i in range(n):
        equation = equations[i]
        if not math.isnan(reading.values[i]):
            _watch(c, equation, i, reading.values[i], work, tick.stream, state.draws)
        shrunk = 0 < _typical(equation.changes) < equation.unit / WRONG_UNIT
        if (
            checks.must_restart(c, equation.wild)
            or (shrunk and c.units[i] == 0)
            or not abs(equation.lags[0]) < 1e12
        ):
            return BROKEN
    publish(equations, work, out)
    return OK


@kernel
def _typical(changes: Record) -> float:
    """Their root mean square, or 0 until it is known."""
    return math.hypot(changes.sd, changes.mean) if changes.sd > 0 else 0.0


@kernel
def _watch(c: Record, equation: Record, i: int, value: float, work: Record, stream: Word, draw: int) -> None:
    """Follow the size of the changes, and start the equation once that is known."""
    if equation.seen and value != equation.last:
        moments.absorb(equation.changes, value - equation.last, MEMORY)
    equation.seen, equation.last = 1, value
    unit = c.units[i] if c.units[i] > 0 else _typical(equation.changes)
    if equation.unit == 0 and unit > 0:
        equation.unit, equation.origin = unit, value
        smc.equalise(equation.cloud)
        fill_normal(equation.h, stream, draw, 3 * i + 2)
        for n in range(len(equation.h)):
            equation.h[n] *= c.doubt
        for j in range(len(work.q)):
            work.q[j] = c.prior[i, j] ** 2
        per_particle_kalman.wander(equation.bank, work.q)


@kernel
def _drift(c: Record, equations: Array, i: int, work: Record) -> None:
    """work.q ← the coefficients' drift. It follows the usual volatilities, so its scale never goes stale."""
    for j in range(len(work.q)):
        ratio = math.exp(equations[i].usual - (equations[(j - 1) % len(equations)].usual if j else 0.0))
        work.q[j] = (c.wander * c.prior[i, j] * ratio) ** 2


@inline_kernel
def _particles(equation: Record, work: Record) -> tuple[Array, Array]:
    return equation.h, equation.bank


@kernel
def _move(c: Record, equation: Record, work: Record, theta: Any, i: int, tick: Tick, scored: Record) -> None:
    noise = work.cloud.spare
    fill_normal(noise, tick.stream, tick.step, 3 * i + 1)
    for p in range(len(equation.h)):
        equation.h[p] = clamp(equation.h[p] + f32(c.h_sd) * noise[p], LOWEST_H, HIGHEST_H)
    per_particle_kalman.wander(equation.bank, work.q)


@kernel
def _score(
    c: Record, equation: Record, work: Record, theta: Any, i: int, tick: Tick, scored: Record
) -> float:
    """Score scored.change. scored.kept ← the change to learn from and carry on with: cut back, or forecast.

    After missing values the lags are guesses, and the noise is taken to have built up meanwhile.
    """
    bank, cloud, change = work.bank, work.cloud, scored.change
    equation.age += 1
    mean, variance = predictive(equation, equation.age, work)
    if math.isnan(change):
        scored.kept = mean
        fill(cloud.score, 0.0)
        return math.nan
    below = above = widest = 0.0
    reach = c.outlier_limit * math.sqrt(variance * equation.age)
    kept = scored.kept = clamp(change, mean - reach, mean + reach)
    for p in range(len(equation.h)):
        below, above = add_tails(
            below, above, cloud.weights[p], (change - bank.mean[p]) / math.sqrt(bank.variance[p])
        )
        widest = max(widest, bank.variance[p])
    for p in range(len(equation.h)):
        misfit = (kept - bank.mean[p]) ** 2 / bank.variance[p]
        cloud.score[p] = -0.5 * (LOG_2PI + log32(f32(bank.variance[p])) + misfit)
    if checks.is_stuck(c, equation.repeats):  # the same density, but no particle gains by being calm
        density = 1e-300
        for p in range(len(equation.h)):
            density += cloud.weights[p] * math.exp(cloud.score[p])
        fill(cloud.score, math.log(density))
    scored.residual = deviate_between(below, above)
    # What was cut off is scored as by the widest particle.
    return -math.log(equation.unit) - 0.5 * ((change - mean) ** 2 - (kept - mean) ** 2) / widest


_advance = driver.advance(driver.Equations(_particles, _move, _score, driver.nothing))


@kernel
def _absorb(
    c: Record, equation: Record, i: int, change: float, work: Record, tick: Tick, out: Record
) -> float:
    """Filter one variable's change, which may be NaN. Returns the change to carry on with."""
    scored = work.scored
    scored.change = change
    work.cloud.purpose = 3 * i
    _advance(c, equation, work, (), i, tick, scored)
    if not math.isnan(change):
        per_particle_kalman.update(equation.bank, scored.kept, work.bank)
        if math.isnan(out.residual):
            out.loglik, out.surprise, out.residual = 0.0, 0.0, scored.residual
        out.loglik += scored.loglik
        out.surprise = max(out.surprise, abs(scored.residual))
        equation.usual += (smc.moments(equation.h, work.cloud.weights)[0] - equation.usual) / MEMORY
        equation.wild, equation.age = checks.extend(equation.wild, scored.kept != change), 0.0
    return float(scored.kept)
