"""The particle filters' equations, for the driver. Its `y` is the readings (m,).

state.points is (particles, n), in float64: a user's state may be large beside its noise.
"""

import math
from collections.abc import Callable

from driftline.declare import Tick
from driftline.declare.clock import START
from driftline.filters.particle import driver, guided, implicit, smc
from driftline.learning import liu_west, spread_floors
from driftline.models.custom.nonlinear.laws import any_present, move, moves_due, observe, score, use_particle
from driftline.models.custom.nonlinear.summaries import expect, finish, locate
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.matrices import copy_matrix, copy_vector, fill
from driftline.numerics.random import fill_normal, uniform

# Purposes of random draws. A step's number is added to SCATTER, and a particle's to PATH.
BLIND, SCATTER, PATH = 1, 2, 2**16
BOOTSTRAP, KALMAN, IMPLICIT = range(3)  # proposals

reading_given_noise = guided.reading_given_noise(observe)


@inline_kernel
def _particles(state: Record, work: Record) -> tuple[Array]:
    return (state.points.T,)


@inline_kernel
def _retaken(c: Record, work: Record) -> int:
    """How many of the last moves a proposal takes again."""
    return min(max(work.laws.elapsed, 1), implicit.LONGEST_PATH) if c.proposal == IMPLICIT else 1


@kernel
def _move(c: Record, state: Record, work: Record, theta: Array, y: Array, tick: Tick, out: Record) -> None:
    """Blind moves, which give the prediction. work.origins ← where a proposal starts from."""
    points, context, n = state.points, (c, work.laws), state.points.shape[1]
    mean, sd = work.guided.mean, work.guided.sd
    if c.learning:
        copy_vector(c.p, work.laws.p)
        copy_matrix(theta, work.laws.theta)
    copy_matrix(points, work.before)
    for left in range(max(work.laws.elapsed, 1), 0, -1):
        if left == _retaken(c, work):
            copy_matrix(points, work.origins)
        fill_normal(work.normals, tick.stream, tick.step, SCATTER + left)
        for i in range(len(points)):
            use_particle(context, i)
            move(points[i], state.clock.t - left + 1, context, mean, sd)
            for k in range(n):
                points[i, k] = mean[k] + sd[k] * work.normals[i * n + k]
    for i in range(len(points)):
        work.weights[i] = math.exp(state.cloud.log_weights[i])
    expect(points, work.weights, y, state.clock.t, context, out)


@kernel
def _score(c: Record, state: Record, work: Record, theta: Array, y: Array, tick: Tick, out: Record) -> float:
    """The gains in log weight, with any proposal's correction. A y that no particle explains is missing."""
    points, gains, context, t = state.points, work.cloud.wide, (c, work.laws), state.clock.t
    n, moves, explained = points.shape[1], _retaken(c, work), False
    for i in range(len(points) * any_present(y)):
        use_particle(context, i)
        x, gain = work.origins[i], 0.0
        if c.proposal == KALMAN:
            move(x, t, context, work.guided.mean, work.guided.sd)
            normals, draw = work.normals[i * n : (i + 1) * n], uniform(tick.stream, tick.step, BLIND, i)
            gain = guided.propose(
                x, work.guided, reading_given_noise, y, t, context, normals, draw, c.sigma_points
            )
        elif c.proposal == IMPLICIT:
            needed = ((moves + 1) * n + 3) // 4 * 4
            fill_normal(work.implicit.normals[:needed], tick.stream, tick.step, PATH + i)
            gain = implicit.propose(x, work.implicit, move, score, y, t, moves, context)
        else:
            copy_vector(points[i], x)
        gains[i] = gain + score(x, y, t, context)
        explained |= math.isfinite(gains[i])
    if explained:
        copy_matrix(work.origins, points)
    else:
        fill(gains, math.nan)
    return smc.narrow_scores(work.cloud, points.T)


@inline_kernel
def _publish(c: Record, state: Record, work: Record, theta: Array, y: Array, tick: Tick, out: Record) -> None:
    copy_vector(work.cloud.weights, work.weights)
    locate(state.points, work.weights, out)


EQUATIONS = driver.Equations(_particles, _move, _score, _publish)


def model_step(particle_step: driver.Part) -> Callable[..., int]:
    def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
        moves_due(state.clock, work.laws, tick)
        since_start = Tick(work.laws.elapsed == START, tick.step, tick.dt, tick.time, tick.stream)
        particle_step(c, state, work, reading.value, since_start, out)
        out.ess = state.cloud.ess
        return finish(reading.value, tick, out)

    return kernel(step)


_advance = driver.advance(EQUATIONS)


@inline_kernel
def _fixed(c: Record, state: Record, work: Record, y: Array, tick: Tick, out: Record) -> None:
    _advance(c, state, work, work.laws.theta, y, tick, out)


FIXED = model_step(_fixed)
LIU_WEST = model_step(liu_west.learner(EQUATIONS, noise=spread_floors.noise))
