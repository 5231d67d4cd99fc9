"""ℓ1 trend filtering on a sliding window, by annealed sequential Monte Carlo (Wang 2018).

The mean of  exp(−δ·[Σ(y − x·β)²/2σ² + Σ|η|/b]),  η the order-th difference of β, tends to the ℓ1
solution as δ grows. A particle is a window of η. The particles follow the readings at δ = 1, and
after each reading a copy of them is reweighted, resampled and moved through δ = 2, 4, 8, …

Wang's Algorithm 6 draws each rung from a trial distribution fitted to the last. Here the trial is
the Gaussian that a particle implies once the Laplace is written as a scale mixture (Park and
Casella 2008). That redraws the whole window, so the particles do not come to share one past.
"""

import math

import numpy as np

from driftline.filters.gaussian import kalman, polynomial
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import cholesky, copy_matrix, copy_vector, dot, fill
from driftline.numerics.random import Word, fill_normal, uniform
from driftline.numerics.resampling import systematic

SWEEPS = 3  # moves on each rung
FIRST_PURPOSE = 16  # of random draws; lower ones are the caller's
VAGUE = 1e6
ROW = layout_of(dict.fromkeys(("y", "x", "dt", "root_dt", "variance", "fit", "sd"), "f8"))


def _particle(order: int, width: int) -> np.dtype:
    return layout_of(
        {"cost": "f8", "end": ("f8", (order,))} | dict.fromkeys(("eta", "beta"), ("f8", (width,)))
    )


def window_layout(order: int, width: int, particles: int) -> np.dtype:
    """(mean, cov) sums up the readings that have left the window; `end` is the newest fitted state."""
    return layout_of(
        {"count": "i8", "rows": (ROW, (width,)), "eta": ("f8", (particles, width))}
        | {"mean": ("f8", (order,)), "cov": ("f8", (order, order)), "end": ("f8", (order,))}
        | {"ends": ("f8", (particles, order))}
    )


def workspace(order: int, width: int, particles: int) -> np.dtype:
    return layout_of(
        dict.fromkeys(("mean", "start", "h", "r"), ("f8", (order,)))
        | dict.fromkeys(("cov", "root", "f", "q"), ("f8", (order, order)))
        | dict.fromkeys(("tau", "pulls", "centre", "spread"), ("f8", (width,)))
        | {"gains": ("f8", (width, order)), "normals": ("f4", (4 * width + 4,)), "draws": "i8"}
        | {"cloud": (_particle(order, width), (2, particles)), "kalman": kalman.workspace(order)}
        | {"weights": ("f8", (particles,)), "ancestors": ("i8", (particles,))}
    )


@kernel
def start(window: Record, level: float, slope: float, variance: float) -> None:
    window.count = 0
    for i in range(len(window.mean)):
        fill(window.cov[i], 0.0)
        window.mean[i], window.cov[i, i] = (level, slope, 0.0)[i], VAGUE * variance
    copy_vector(window.mean, window.end)
    for p in range(len(window.ends)):
        copy_vector(window.mean, window.ends[p])


@kernel
def _filter(mean: Array, cov: Array, row: Record, tau: float, y: float, work: Record) -> float:
    """One Kalman step, η ~ N(0, τ), with covariances in units of σ². Returns innovation / variance."""
    for i in range(len(mean)):
        for j in range(len(mean)):
            work.f[i, j], work.q[i, j] = polynomial.carry(i, j, row.dt), tau * row.dt
    kalman.predict(mean, cov, work.f, work.q, work.kalman)
    work.h[0] = row.x
    error, variance = kalman.update_scalar(mean, cov, work.h, 1.0, y, work.kalman)
    return error / variance


@kernel
def push(window: Record, work: Record, y: float, x: float, dt: float) -> None:
    """Add a reading; x = 0 if it is missing. Until `solve`, its fit is the polynomial carried on."""
    rows = window.rows
    if window.count == len(rows):
        _filter(window.mean, window.cov, rows[0], rows[0].variance, rows[0].y, work)
        window.count -= 1
        for t in range(window.count):
            rows[t] = rows[t + 1]
        for p in range(len(window.eta)):
            for t in range(window.count):
                window.eta[p, t] = window.eta[p, t + 1]
    polynomial.advance(window.end, dt)
    row = rows[window.count]
    row.y, row.x, row.dt, row.root_dt, row.variance = y, x, dt, math.sqrt(dt), 0.0
    row.fit, row.sd = window.end[0], math.nan
    for p in range(len(window.eta)):
        polynomial.advance(window.ends[p], dt)
        window.eta[p, window.count] = 0.0
    window.count += 1


@kernel
def _move(
    window: Record,
    particle: Record,
    work: Record,
    sd: float,
    penalty: float,
    delta: float,
    stream: Word,
    step: int,
) -> None:
    """A Gibbs sweep: 1/τ | η is inverse Gaussian; η | τ, y by Durbin and Koopman's (2002) smoother."""
    count, order, z, noise = window.count, len(window.mean), work.normals, sd / math.sqrt(delta)
    work.draws += 1
    fill_normal(z[: 4 * count + 4], stream, step, FIRST_PURPOSE + work.draws)
    x = particle.end
    for i in range(order):
        work.start[i], work.mean[i], work.r[i] = window.mean[i], 0.0, 0.0
        for j in range(i + 1):
            work.start[i] += noise * work.root[i, j] * z[4 * count + j]
    copy_vector(work.start, x)
    copy_matrix(window.cov, work.cov)
    for t in range(count):
        row, size = window.rows[t], abs(particle.eta[t]) / (sd * penalty)
        half = z[4 * t] ** 2 / (2 * delta * penalty**2)
        tau = size + half + math.sqrt(half * (half + 2 * size))
        if 0.5 * math.erfc(z[4 * t + 1] / math.sqrt(2)) * (tau + size) > tau:
            tau = size * size / tau
        work.tau[t], particle.eta[t] = tau, noise * math.sqrt(tau) * z[4 * t + 2]
        _kink(x, row, particle.eta[t])
        work.pulls[t] = _filter(
            work.mean, work.cov, row, tau, row.y - row.x * x[0] - noise * z[4 * t + 3], work
        )
        copy_vector(work.kalman.gain, work.gains[t])
    for t in range(count - 1, -1, -1):
        row = window.rows[t]
        work.r[0] += row.x * (work.pulls[t] - dot(work.gains[t], work.r))
        for i in range(order):
            particle.eta[t] += work.tau[t] * row.root_dt * work.r[i]
        polynomial.pull_back(work.r, row.dt)
    for i in range(order):
        x[i] = work.start[i] + dot(window.cov[i], work.r)
        work.mean[i] = (x[i] - window.mean[i]) / sd
    particle.cost = 0.0
    for i in range(order):  # the start's own cost, by forward substitution
        for j in range(i):
            work.mean[i] -= work.root[i, j] * work.mean[j]
        work.mean[i] = work.mean[i] / work.root[i, i] if work.root[i, i] > 0 else 0.0
        particle.cost += work.mean[i] ** 2 / 2
    for t in range(count):
        row = window.rows[t]
        _kink(x, row, particle.eta[t])
        particle.beta[t] = x[0]
        particle.cost += ((row.y - row.x * x[0]) / sd) ** 2 / 2 + penalty * abs(particle.eta[t]) / sd


@kernel
def _kink(x: Array, row: Record, eta: float) -> None:
    polynomial.advance(x, row.dt)
    for i in range(len(x)):
        x[i] += row.root_dt * eta


@kernel
def _resample(work: Record, power: float, offset: float) -> None:
    """Resample the cloud ∝ exp(−power·cost)."""
    cloud, least, total = work.cloud, math.inf, 0.0
    for p in range(len(work.weights)):
        least = min(least, cloud[0, p].cost)
    for p in range(len(work.weights)):
        work.weights[p] = math.exp(power * (least - cloud[0, p].cost))
        total += work.weights[p]
        cloud[1, p] = cloud[0, p]
    for p in range(len(work.weights)):
        work.weights[p] = work.weights[p] / total if total > 0 else 1 / len(work.weights)
    systematic(work.weights, offset, work.ancestors)
    for p in range(len(work.weights)):
        cloud[0, p] = cloud[1, work.ancestors[p]]


@kernel
def solve(
    window: Record, work: Record, sd: float, penalty: float, rungs: int, stream: Word, step: int
) -> None:
    """Fit the window, for σ = sd and b = sd/penalty. A row's `sd` is the δ = 1 spread about its fit."""
    cloud, count, size = work.cloud[0], window.count, len(work.weights)
    newest, work.draws = window.rows[count - 1], 0
    copy_matrix(window.cov, work.root)
    cholesky(work.root)
    for p in range(size):
        copy_vector(window.eta[p], cloud[p].eta)
        u = 2 * uniform(stream, step, FIRST_PURPOSE, rungs + p) - 1
        cloud[p].eta[count - 1] = eta = math.copysign(sd / penalty * math.log(abs(u)), u)
        cloud[p].cost = ((newest.y - newest.x * (window.ends[p, 0] + newest.root_dt * eta)) / sd) ** 2 / 2
    fill(work.centre, 0.0)
    fill(work.spread, 0.0)
    for rung in range(rungs):
        delta = 2.0**rung
        _resample(work, max(delta / 2, 1.0), uniform(stream, step, FIRST_PURPOSE, rung))
        for p in range(size):
            for _ in range(SWEEPS):
                _move(window, cloud[p], work, sd, penalty, delta, stream, step)
                for t in range(count if rung == 0 else 0):
                    gap = cloud[p].beta[t] - window.rows[t].fit
                    work.centre[t] += gap / (size * SWEEPS)
                    work.spread[t] += gap * gap / (size * SWEEPS)
            if rung == 0:
                copy_vector(cloud[p].eta, window.eta[p])
                copy_vector(cloud[p].end, window.ends[p])
    fill(window.end, 0.0)
    for p in range(size):
        for i in range(len(window.end)):
            window.end[i] += cloud[p].end[i] / size
    for t in range(count):
        row, shift = window.rows[t], 0.0
        row.variance = 0.0
        for p in range(size):
            shift += (cloud[p].beta[t] - row.fit) / size
            # With τ = |η|·b, a Gaussian pulls on the solution just as the Laplace does.
            row.variance += abs(cloud[p].eta[t]) / (sd * penalty * size)
        row.fit += shift
        row.sd = math.sqrt(max(work.spread[t] - shift * (2 * work.centre[t] - shift), 0.0))
