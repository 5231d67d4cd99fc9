"""One reading under the Kalman or the grid filter. The state has n components, and reading.value is (m,)."""

import math

from driftline.declare import BROKEN, Tick
from driftline.declare.clock import START
from driftline.filters.discrete import adaptive_grid
from driftline.filters.gaussian import nonlinear_kalman
from driftline.models.custom.nonlinear.laws import any_present, move, moves_due, observe, score
from driftline.models.custom.nonlinear.summaries import expect, finish, locate
from driftline.numerics.jit import Record, kernel
from driftline.numerics.matrices import quadratic_form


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
    return finish(y, tick, out)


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
    return finish(y, tick, out)
