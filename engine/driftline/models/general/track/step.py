"""A bank of Kalman filters for position and velocity: state.mean (axes, size, 2) and cov (axes, size, 2, 2).

Covariances are in units of a scale: 1 if a deviation is given; the square of the key's first `accuracy`
if it has had one; and otherwise learned, for each filter, as in `learning.variances`.
"""

import math

import numpy as np

from driftline.declare import BROKEN, OK, Tick
from driftline.filters.gaussian import kalman
from driftline.guards import calm
from driftline.guards.checks import extend, is_outlier, is_stuck, must_restart
from driftline.learning import scale, variances
from driftline.numerics.distributions import LOG_2PI, chi_square_as_normal
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import as_numbers
from driftline.numerics.matrices import fill

POSITION, BOTH = 1, 2  # what is known of an axis
LARGEST_SQUARE = 100.0  # in variances: what an outlier that is followed counts for
FEWEST_ERRORS = 2.5
ROUNDING = 1e-14  # of a reading, as a share; so that a line with no noise still has a scale


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    y = as_numbers(reading)[: len(state.known)]
    is_present, is_same = False, True
    for axis in range(len(y)):
        if not math.isnan(y[axis]):
            is_present, is_same = True, is_same and y[axis] == state.last[axis]
            state.last[axis] = y[axis]
    _predict(c, state, work, tick.dt * c.seconds)
    if is_present:
        state.repeats = extend(state.repeats, is_same)
        _take_accuracy(c, state, reading.accuracy)
    _weigh(c, state, work)
    status = OK
    if is_present:
        status = _observe(c, state, work, y, tick, out)
        _weigh(c, state, work)
    return status if _publish(c, state, work, out) else BROKEN


@kernel
def _predict(c: Record, state: Record, work: Record, t: float) -> None:
    """Over t seconds, exactly: F = [[1, t], [0, 1]] and Q = q·[[t³/3, t²/2], [t²/2, t]]."""
    f, q = work.f, work.q
    f[0, 0] = f[1, 1] = 1.0
    f[0, 1], f[1, 0] = t, 0.0
    for axis in range(len(state.known)):
        state.waited[axis] += t * (state.known[axis] == POSITION)
        for k in range(len(c.q) if state.known[axis] else 0):
            q[1, 1] = c.q[k] * t
            q[0, 1] = q[1, 0] = q[1, 1] * t / 2
            q[0, 0] = q[1, 1] * t * t / 3
            kalman.predict(state.mean[axis, k], state.cov[axis, k], f, q, work.kalman)


@kernel
def _take_accuracy(c: Record, state: Record, accuracy: float) -> None:
    """A key's first accuracy fixes its scale, as if any earlier readings had had the same."""
    if not math.isnan(accuracy):
        state.noise = min(max(accuracy, 1e-100), 1e100) ** 2
        if not _unit(c, state):
            state.unit = state.noise
            for k in range(len(c.q)):
                state.bank.squares[k] /= state.unit
    elif c.noise_given:
        state.noise = 0.0


@inline_kernel
def _unit(c: Record, state: Record) -> float:
    """The scale; 0 if it is learned."""
    return 1.0 if c.scale_known else float(state.unit)


@inline_kernel
def _dof(c: Record, state: Record) -> float:
    return math.inf if _unit(c, state) else float(state.bank.dof)


@kernel
def _weigh(c: Record, state: Record, work: Record) -> None:
    """Each filter's probability, its scale (NaN until there is one), and its noise variance over that."""
    unit = _unit(c, state)
    if _dof(c, state):
        variances.posterior(state.bank, unit > 0, work.weights)
    else:
        fill(work.weights, 1 / len(c.q))
    for k in range(len(c.q)):
        work.scales[k] = unit or variances.scale(state.bank, k, False)
        work.r[k] = state.noise / unit if state.noise else c.r[k]


@kernel
def _observe(c: Record, state: Record, work: Record, y: Array, tick: Tick, out: Record) -> int:
    """Score y (axes,), and unless it is a lone outlier, learn from it and update every filter."""
    count, status = _errors(state, work, y), OK
    is_scored = count > 0 and _dof(c, state) > 0
    if is_scored:
        _score(c, state, work, y, count, out)
        state.wild = extend(state.wild, is_outlier(c, out.surprise))
        if must_restart(c, state.wild):
            return BROKEN
        if state.wild == 1:
            return OK
    # Until there is a scale, even a first repeat would teach that there is no noise.
    if count and not (is_stuck(c, state.repeats) or (state.repeats and not _dof(c, state))):
        _learn(c, state, work, count)
    if is_scored and len(c.q) > 1 and not state.repeats:
        square = 0.0
        for k in range(len(c.q)):
            square += work.weights[k] * work.squares[k] / work.scales[k]
        ratio = calm.fall(state.calm, math.sqrt(square / count), state.bank.dof)
        if ratio < 1:
            variances.rescale(state.bank, _unit(c, state) > 0, ratio)
            status = BROKEN if tick.step < scale.YOUNG else OK
    for axis in range(len(y)):
        if not math.isnan(y[axis]):
            _update(c, state, work, axis, y[axis])
    return status


@inline_kernel
def _is_scored(state: Record, y: Array, axis: int) -> bool:
    return bool(state.known[axis] == BOTH and not math.isnan(y[axis]))


@kernel
def _errors(state: Record, work: Record, y: Array) -> int:
    """work.squares and log_variances (size,) ← Σ error²/variance and Σ log variance. Counts the axes."""
    count = 0
    fill(work.squares, 0.0)
    fill(work.log_variances, 0.0)
    for axis in range(len(y)):
        if _is_scored(state, y, axis):
            count += 1
            for k in range(len(work.r)):
                error, variance = y[axis] - state.mean[axis, k, 0], state.cov[axis, k, 0, 0] + work.r[k]
                work.squares[k] += (error * error + (ROUNDING * y[axis]) ** 2) / variance
                work.log_variances[k] += math.log(variance)
    return count


@kernel
def _score(c: Record, state: Record, work: Record, y: Array, count: int, out: Record) -> None:
    """The density is a mixture of normals, or of Student-t's."""
    dof, total, squares = _dof(c, state), -math.inf, 0.0
    for k in range(len(c.q)):
        if work.weights[k] > 1e-12:
            z2 = work.squares[k] / work.scales[k]
            shape = z2 if dof == math.inf else (dof + count) * math.log1p(z2 / dof)
            size = work.log_variances[k] + count * math.log(work.scales[k])
            total = np.logaddexp(total, math.log(work.weights[k]) - 0.5 * (size + shape))
    if dof == math.inf:
        out.loglik = total - count / 2 * LOG_2PI
    else:
        gammas = math.lgamma((dof + count) / 2) - math.lgamma(dof / 2)
        out.loglik = total + gammas - count / 2 * math.log(dof * math.pi)
    for axis in range(len(y) - 1, -1, -1):
        if _is_scored(state, y, axis):
            mean, variance = _mixed(state, work, axis, 1.0, 0.0)
            out.residual = scale.score(y[axis] - mean, variance + _average(work, work.r), dof)[1]
            squares += out.residual**2
    out.surprise = chi_square_as_normal(squares, count)


@kernel
def _learn(c: Record, state: Record, work: Record, count: int) -> None:
    bank, fade = state.bank, 1 - 1 / variances.MEMORY
    for k in range(len(c.q)):
        square = min(work.squares[k], LARGEST_SQUARE * work.scales[k]) if state.wild else work.squares[k]
        bank.squares[k] = fade * bank.squares[k] + max(square / (_unit(c, state) or 1.0), 1e-280)
        bank.log_variances[k] = fade * bank.log_variances[k] + work.log_variances[k]
    bank.dof = fade * bank.dof + count


@kernel
def _update(c: Record, state: Record, work: Record, axis: int, y: float) -> None:
    """The Kalman update; exactly diffuse for an axis's first reading, and for its first at another time."""
    known, t = state.known[axis], state.waited[axis]
    for k in range(len(c.q)):
        mean, cov, r = state.mean[axis, k], state.cov[axis, k], work.r[k]
        if known == POSITION and t > 0:
            cov[1, 1] += (cov[0, 0] + r) / t**2 - 2 * cov[0, 1] / t
            cov[0, 1] = cov[1, 0] = r / t
            mean[1] = (y - mean[0]) / t
            mean[0], cov[0, 0] = y, r
        elif known:
            kalman.update_scalar(mean, cov, c.h, r, y, work.kalman)
        else:
            mean[0], cov[0, 0] = y, r
    state.known[axis] = BOTH if t > 0 else POSITION


@kernel
def _mixed(state: Record, work: Record, axis: int, a: float, b: float) -> tuple[float, float]:
    """The mean and variance of a·position + b·velocity over the bank."""
    means, covs = state.mean[axis], state.cov[axis]
    first, shift, variance = a * means[0, 0] + b * means[0, 1], 0.0, 0.0
    for k in range(len(means)):
        shift += work.weights[k] * (a * means[k, 0] + b * means[k, 1] - first)
    for k in range(len(means)):
        own = a * a * covs[k, 0, 0] + 2 * a * b * covs[k, 0, 1] + b * b * covs[k, 1, 1]
        apart = a * means[k, 0] + b * means[k, 1] - first - shift
        variance += work.weights[k] * (work.scales[k] * own + apart * apart)
    return first + shift, variance


@kernel
def _average(work: Record, by_filter: Array) -> float:
    """A variance (size,), in the readings' own units, over the bank."""
    total = 0.0
    for k in range(len(by_filter)):
        total += work.weights[k] * work.scales[k] * by_filter[k]
    return total


@kernel
def _publish(c: Record, state: Record, work: Record, out: Record) -> bool:
    """False if the numbers are beyond repair."""
    widen, t = scale.widened(1.0, _dof(c, state)), c.horizon * c.seconds
    r, q = _average(work, work.r), _average(work, c.q)
    # Until a few errors have narrowed the bank, what depends on the acceleration shows only its prior.
    moving = widen if len(c.q) == 1 or state.bank.dof >= FEWEST_ERRORS else math.nan
    for axis in range(len(state.known)):
        if state.known[axis] == BOTH or (state.known[axis] and not state.waited[axis]):
            out.position[axis], variance = _mixed(state, work, axis, 1.0, 0.0)
            out.position_sd[axis] = math.sqrt(widen * variance)
            if not math.isfinite(out.position[axis]):
                return False
        if state.known[axis] == BOTH:
            out.velocity[axis], variance = _mixed(state, work, axis, 0.0, 1.0)
            out.velocity_sd[axis] = math.sqrt(moving * variance)
            out.speed = math.hypot(0.0 if math.isnan(out.speed) else out.speed, out.velocity[axis])
            out.forecast[axis], variance = _mixed(state, work, axis, 1.0, t)
            out.forecast_sd[axis] = math.sqrt(moving * (variance + q * t**3 / 3 + r))
    out.acceleration_sd, out.noise_sd = math.sqrt(moving * q), math.sqrt(widen * r)
    return True
