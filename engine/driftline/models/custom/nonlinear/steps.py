"""One reading under each family of filters. The state has n components, and reading.value is (m,)."""

import math

from driftline.declare import BROKEN, Tick
from driftline.declare.clock import START
from driftline.filters.discrete import adaptive_grid
from driftline.filters.gaussian import nonlinear_kalman
from driftline.filters.particle import guided, implicit, smc
from driftline.models.custom.nonlinear.laws import Context, any_present, move, moves_due, observe, score
from driftline.models.custom.nonlinear.summaries import expect, finish, locate
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import copy_matrix, copy_vector, quadratic_form
from driftline.numerics.random import fill_normal, uniform

# Purposes of random draws. A step's number is added to SCATTER, and a particle's to PATH.
SELECT, BLIND, SCATTER, PATH = 0, 1, 2, 2**16
BOOTSTRAP, KALMAN, IMPLICIT = range(3)  # proposals
HOPELESS = -60.0  # a particle's score, below the best

reading_given_noise = guided.reading_given_noise(observe)


@kernel
def gaussian_step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    moves, context = moves_due(state.clock, work.laws, tick), (c, work.laws)
    mean, cov, line, y, now = state.mean, state.cov, work.reading, reading.value, state.clock.t
    for t in range(now - moves + 1, now + 1):
        nonlinear_kalman.linearise(move, t, context, mean, cov, work.move, c.sigma_points)
        nonlinear_kalman.predict(mean, cov, work.move)
    nonlinear_kalman.linearise(observe, now, context, mean, cov, line, c.sigma_points)
    for j in range(len(y)):
        out.expected[j] = line.value[j]
        out.expected_sd[j] = math.sqrt(quadratic_form(line.slope[j], cov) + line.noise[j, j])
    if any_present(y):
        out.residual = (y[0] - out.expected[0]) / out.expected_sd[0]
        out.loglik = nonlinear_kalman.update(mean, cov, line, y)
    for i in range(len(mean)):
        out.mean[i], out.sd[i] = mean[i], math.sqrt(cov[i, i])
    return finish(y, out)


@kernel
def grid_step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    moves, context = moves_due(state.clock, work.laws, tick), (c, work.laws)
    density, y, now = state.grid, reading.value, state.clock.t
    if work.laws.elapsed == START:
        adaptive_grid.start(density)
    for t in range(now - moves + 1, now + 1):
        if not adaptive_grid.predict(density, work.grid, move, t, context):
            return BROKEN
    expect(density.nodes, density.masses, y, now, context, out)
    if any_present(y):
        out.loglik = adaptive_grid.update(density, work.grid, score, y, now, context)
    locate(density.nodes, density.masses, out)
    return finish(y, out)


@kernel
def particle_step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """state.points is (particles, n), in float64: a user's state may be large beside its noise."""
    moves, context = moves_due(state.clock, work.laws, tick), (c, work.laws)
    points, weights, y, now = state.points, work.weights, reading.value, state.clock.t
    if work.laws.elapsed == START:
        smc.equalise(state.cloud)
    elif smc.select(state.cloud, work.cloud, uniform(tick.stream, tick.step, SELECT)):
        copy_matrix(points, work.origins)
        for i in range(len(points)):
            copy_vector(work.origins[work.cloud.ancestors[i]], points[i])
    # Blind moves give the prediction. A proposal then takes the last of them again.
    retaken = min(moves, implicit.LONGEST_PATH) if c.proposal == IMPLICIT else 1
    for left in range(moves, 0, -1):
        if left == retaken:
            copy_matrix(points, work.origins)
        fill_normal(work.normals, tick.stream, tick.step, SCATTER + left)
        _scatter(points, work, now - left + 1, context)
    for i in range(len(points)):
        weights[i] = math.exp(state.cloud.log_weights[i])
    expect(points, weights, y, now, context, out)
    top = _score(points, work, y, now, retaken, context, tick) if any_present(y) else -math.inf
    loglik = _weigh(state, work, top)
    if top > -math.inf:
        out.loglik = top + loglik
    locate(points, weights, out)
    status = finish(y, out)
    out.ess = math.nan if status == BROKEN else state.cloud.ess
    return status


@kernel
def _scatter(points: Array, work: Record, t: int, context: Context) -> None:
    n, mean, sd = points.shape[1], work.guided.mean, work.guided.sd
    for i in range(len(points)):
        move(points[i], t, context, mean, sd)
        for k in range(n):
            points[i, k] = mean[k] + sd[k] * work.normals[i * n + k]


@kernel
def _score(points: Array, work: Record, y: Array, t: int, moves: int, context: Context, tick: Tick) -> float:
    """work.scores ← each particle's gain in log weight. Returns the best, or −inf if y has to be ignored."""
    c, n, top = context[0], points.shape[1], -math.inf
    for i in range(len(points)):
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
        gain += score(x, y, t, context)
        work.scores[i] = gain if math.isfinite(gain) else -math.inf
        top = max(top, work.scores[i])
    if top > -math.inf:
        copy_matrix(work.origins, points)
    return top


@kernel
def _weigh(state: Record, work: Record, top: float) -> float:
    """Weigh by work.scores − top. No weight is ever quite 0, so hopeless particles join the best one."""
    points, scores, best = state.points, work.cloud.score, 0
    for i in range(len(points)):
        scores[i] = work.scores[i] - top if top > -math.inf else 0.0
        for k in range(points.shape[1]):
            if not math.isfinite(points[i, k]):
                scores[i] = -math.inf
        best = i if scores[i] > scores[best] else best
    for i in range(len(points)):
        if scores[i] < HOPELESS:
            scores[i] = 2 * HOPELESS
            copy_vector(points[best], points[i])
    loglik = smc.weigh(state.cloud, work.cloud)
    copy_vector(work.cloud.weights, work.weights)
    return loglik
