"""One curve: Kim's filter on the three factors, then what it teaches about the noise."""

import math

from driftline.declare import BROKEN, OK, RESTARTED, Tick
from driftline.declare.clock import LONGEST_GAP, at_least_one_step
from driftline.declare.target import is_idle
from driftline.families import regimes
from driftline.families.yields import NOT_A_YIELD, is_senseless, watch
from driftline.filters.mixture import mixture_kalman
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.matrices import cholesky, cholesky_solve, dot, fill

VAGUE_SD = 100.0  # percent
SMALLEST_SD = 0.003  # likewise; that of rounding to a basis point


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """state.count is of the curves since the start, and state.idle of the steps since the last one."""
    if is_senseless(reading.yields):
        return NOT_A_YIELD
    if is_idle(reading, tick) and state.count:
        _set_noise(c, state, work)
        _publish_curve(c, mixture_kalman.kept(state.mixture, work.tree), work, out)
        _forecast(c, state, work, out)
        return OK
    status = OK
    if tick.dt > LONGEST_GAP and state.count:
        status, state.count = RESTARTED, 0
    first, steps = state.count == 0, at_least_one_step(tick)
    stuck = watch(c, state.feed, reading.yields)
    if first:
        _start(c, state, work)
        steps = 1
    _set_noise(c, state, work)
    lasting = 0.0 if first else c.misfit_persistence ** float(steps)
    for j in range(len(state.misfit)):
        state.misfit[j] *= lasting
        work.reading[j] = reading.yields[j] - state.misfit[j]
    loglik = regimes.advance(c, work, state.mixture, work, steps, first)
    if not math.isfinite(loglik):
        return BROKEN
    regimes.score(work.tree, loglik, out)
    state.idle += steps
    if first and math.isnan(out.loglik):
        return status
    _publish_curve(c, mixture_kalman.leaves(work.tree), work, out)
    squares = _follow_curve(c, state, work, out)
    if not math.isnan(out.loglik):
        if first:  # its score shows only the vague prior
            out.loglik = out.surprise = out.residual = math.nan
        elif not stuck:
            _learn(c, state, work.move, squares)
        _add_unexplained(c.h[0], work.reading, state.misfit, work.gram, work.move)
        state.count, state.idle = state.count + 1, 0
    _forecast(c, state, work, out)
    return status


@kernel
def _forecast(c: Record, state: Record, work: Record, out: Record) -> None:
    paths, weights = regimes.look_ahead(c, state.mixture, work, c.horizon)
    lasting = c.misfit_persistence ** float(c.horizon)
    for j in range(len(state.misfit)):
        mean, variance = mixture_kalman.moments(paths, weights, c.h[0, j])
        out.forecast[j] = mean + lasting * state.misfit[j]
        out.forecast_sd[j] = math.sqrt(variance + c.noise_ahead * work.r[0, 0, 0])


@kernel
def _start(c: Record, state: Record, work: Record) -> None:
    point = state.feed.point or 1.0
    state.noise = point**2 * c.noise
    for i in range(3):
        work.move[i] = point * c.mean0[i]
        for j in range(3):
            work.gram[i, j], state.shocks[i, j] = (point * VAGUE_SD) ** 2 * (i == j), point**2 * c.q[0, i, j]
    regimes.start(state.mixture, work.move, work.gram)


@kernel
def _set_noise(c: Record, state: Record, work: Record) -> None:
    """The regimes' learned shocks are fixed multiples of state.shocks (3, 3), their long-run mean."""
    noise = state.noise if c.learns_noise else c.noise
    for s in range(2):
        for i in range(3):
            work.state_offset[s, i] = c.state_offset[s, i]
            for j in range(3):
                work.q[s, i, j] = c.ratios[s] * state.shocks[i, j] if c.learns_shocks else c.q[s, i, j]
        for i in range(len(state.misfit)):
            for j in range(len(state.misfit)):
                work.r[s, i, j] = noise * (i == j)


@kernel
def _publish_curve(c: Record, now: tuple[Array, Array], work: Record, out: Record) -> None:
    """Also leaves the variance of each fitted yield in work.y."""
    paths, weights = now
    mixture_kalman.regime_probabilities(paths, weights, work.shares)
    out.p_volatile = work.shares[1]
    for i in range(len(c.shape)):
        out.shape[i], variance = mixture_kalman.moments(paths, weights, c.shape[i])
        out.shape_sd[i] = math.sqrt(variance)
    for j in range(len(out.fitted)):
        out.fitted[j], work.y[j] = mixture_kalman.moments(paths, weights, c.h[0, j])


@kernel
def _follow_curve(c: Record, state: Record, work: Record, out: Record) -> float:
    """Leaves the factors' move in work.move. Returns the mean E[noise²]."""
    for i in range(3):
        drift = work.shares[0] * c.state_offset[0, i] + work.shares[1] * c.state_offset[1, i]
        work.move[i] = out.shape[i] - c.f[0, i, i] * state.factors[i] - drift
        state.factors[i] = out.shape[i]
    squares = seen = 0.0
    for j in range(len(work.reading)):
        variance = work.y[j]
        if not math.isnan(work.reading[j]):
            squares, seen = squares + (work.reading[j] - out.fitted[j]) ** 2 + variance, seen + 1
    return squares / seen


@kernel
def _add_unexplained(h: Array, y: Array, misfit: Array, gram: Array, factors: Array) -> None:
    """misfit (m,) += the residuals of y (m,) by least squares on h (m, 3), wherever y is not NaN."""
    for i in range(3):
        factors[i] = 0.0
        fill(gram[i], 0.0)
        for j in range(len(y)):
            if not math.isnan(y[j]):
                factors[i] += h[j, i] * y[j]
                for k in range(3):
                    gram[i, k] += h[j, i] * h[j, k]
    cholesky(gram)
    cholesky_solve(gram, factors)
    for j in range(len(y)):
        if not math.isnan(y[j]):
            misfit[j] += y[j] - dot(h[j], factors)


@kernel
def _learn(c: Record, state: Record, move: Array, squares: float) -> None:
    """Running means of winsorised squares.

    In the steady state, the filtered factors' moves have the covariance of the shocks.
    """
    gain, shocks = 1 / min(state.count + 3, c.memory), state.shocks
    least, most = (state.feed.point * SMALLEST_SD) ** 2, c.outlier_limit**2
    state.noise += gain * (min(max(squares, least), most * state.noise) - state.noise)
    weight = min(1 / state.idle, most * (shocks[0, 0] + shocks[1, 1] + shocks[2, 2]) / dot(move, move))
    for i in range(3):
        for j in range(3):
            shocks[i, j] += gain * (weight * move[i] * move[j] + least * (i == j) - shocks[i, j])
