"""One step of every equation's particle filter.

An equation works in its own `unit`, from its own `origin`; both are fixed when it starts. Until then
its `unit` is 0, and it adds nothing to the others. A missing value is replaced by its forecast.
"""

import math

from numpy import float32 as f32

from driftline.declare import BROKEN, OK, Tick
from driftline.declare.clock import at_least_one_step
from driftline.filters.mixture import per_particle_kalman
from driftline.filters.particle import smc
from driftline.learning import moments
from driftline.models.macro.tvp_var.summaries import predictive, publish, set_regressors
from driftline.numerics.distributions import LOG_2PI, deviate_between, normal_cdf
from driftline.numerics.elementary import clamp, log32
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.random import Word, fill_normal, uniform
from driftline.numerics.resampling import gather

LOWEST_H, HIGHEST_H = f32(-5), f32(7)
CLIP = 8.0  # deviations from the forecast, beyond which a reading teaches no more
PATIENCE = 6  # clipped readings in a row, after which the key starts again
WRONG_UNIT = 1000.0  # and likewise when changes have become this many times smaller than the unit
MEMORY = 40.0  # readings, for the usual volatility and the size of changes


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    equations, n = state.equations, len(state.equations)
    for left in range(at_least_one_step(tick) - 1, -1, -1):
        set_regressors(equations, work.x)
        for i in range(n):
            equation, work.changes[i] = equations[i], 0.0
            if equation.unit > 0:
                _move(c, equations, i, work, tick.stream, state.draws)
                value = math.nan if left else (reading.values[i] - equation.origin) / equation.unit
                work.changes[i] = _absorb(equation, value - equation.lags[0], work, out)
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
        if equation.wild >= PATIENCE or (shrunk and c.units[i] == 0) or not abs(equation.lags[0]) < 1e12:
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
def _move(c: Record, equations: Array, i: int, work: Record, stream: Word, draw: int) -> None:
    """Coefficients drift in proportion to the usual volatilities, so that their scale never goes stale."""
    equation, cloud, n = equations[i], work.particles, len(equations)
    if smc.select(equation.cloud, cloud, uniform(stream, draw, 3 * i)):
        gather(equation.h, cloud.ancestors, cloud.spare)
        for row in range(len(equation.bank)):
            gather(equation.bank[row], cloud.ancestors, work.bank.gain)
    fill_normal(cloud.spare, stream, draw, 3 * i + 1)
    for p in range(len(equation.h)):
        equation.h[p] = clamp(equation.h[p] + f32(c.h_sd) * cloud.spare[p], LOWEST_H, HIGHEST_H)
    for j in range(len(work.q)):
        ratio = math.exp(equation.usual - (equations[(j - 1) % n].usual if j else 0.0))
        work.q[j] = (c.wander * c.prior[i, j] * ratio) ** 2
    per_particle_kalman.wander(equation.bank, work.q)


@kernel
def _absorb(equation: Record, change: float, work: Record, out: Record) -> float:
    """Score and learn from one variable's change, which may be NaN. Returns the change to carry on with.

    After missing values the lags are guesses, and the noise is taken to have built up meanwhile.
    """
    equation.age += 1
    mean, variance = predictive(equation, equation.age, work)
    if math.isnan(change):
        return mean
    bank, cloud = work.bank, work.particles
    below = above = 0.0
    for p in range(len(equation.h)):
        z = (change - bank.mean[p]) / math.sqrt(bank.variance[p])
        tail = cloud.weights[p] * normal_cdf(-abs(z))
        below += tail if z < 0 else cloud.weights[p] - tail
        above += cloud.weights[p] - tail if z < 0 else tail
    residual, reach = deviate_between(below, above), CLIP * math.sqrt(variance * equation.age)
    kept = min(max(change, mean - reach), mean + reach)
    for p in range(len(equation.h)):
        misfit = (kept - bank.mean[p]) ** 2 / bank.variance[p]
        cloud.score[p] = -0.5 * (LOG_2PI + log32(f32(bank.variance[p])) + misfit)
    # What was clipped off is scored as by the widest particle.
    widest = 0.0
    for each in bank.variance:
        widest = max(widest, each)
    density = smc.weigh(equation.cloud, cloud) - math.log(equation.unit)
    density -= 0.5 * ((change - mean) ** 2 - (kept - mean) ** 2) / widest
    per_particle_kalman.update(equation.bank, kept, bank)
    if math.isnan(out.residual):
        out.loglik, out.surprise, out.residual = 0.0, 0.0, residual
    out.loglik, out.surprise = out.loglik + density, max(out.surprise, abs(residual))
    equation.usual += (smc.moments(equation.h, cloud.weights)[0] - equation.usual) / MEMORY
    equation.wild, equation.age = equation.wild + 1 if kept != change else 0, 0.0
    return float(kept)
