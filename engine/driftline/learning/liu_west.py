"""Parameters carried in the particles and kept alive by jitter (Liu and West 2001).

    θ ← a·θ + (1 − a)·mean + N(0, (1 − a²)·V)

keeps the cloud's mean and covariance V. Two changes make it last: it runs only after
resampling, which is when copies need telling apart, and each parameter's spread has a floor,
since one very uneven step would otherwise leave V = 0 for good.
"""

from typing import Any

from numpy import float32 as f32

from driftline.filters.particle import driver, smc
from driftline.learning import parameters
from driftline.numerics.jit import Array, Record, inline_kernel, kernel, summing_kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import cholesky, copy_matrix, fill
from driftline.numerics.random import Word, fill_normal

SHRINKAGE = 0.98


def workspace(count: int, particles: int) -> dict[str, Any]:
    """The fields to add to a model's work, for `count` parameters."""
    scratch = layout_of(
        dict.fromkeys(("cov", "factor"), ("f8", (count, count)))
        | {"mean": ("f8", (count,)), "moved": ("f8", (count,)), "noise": ("f4", (particles,))}
    )
    return {"jitter": scratch, "table": (parameters.ROW, (count,)), "theta": ("f4", (count, particles))}


def learner(
    model: driver.Equations,
    floors: driver.Part = driver.nothing,
    prior: driver.Part | None = None,
    noise: driver.Part | None = None,
    keeps_free: bool = False,
    report: driver.Part = parameters.report,
) -> driver.Part:
    """The model's step. The state keeps the parameters as `theta` (k, n); or with `keeps_free`, as `free`.

    `floors` may change those of work.table, and `prior` draws other than the table's normal laws. Both
    are given u in place of θ. `noise` may stand in for `noise_to_floors`.
    """
    prepare, purpose, noise = model.prepare, model.purposes, noise or noise_to_floors

    @kernel
    def normal_prior(
        c: Record, state: Record, work: Record, free: Array, y: Any, tick: Any, out: Record
    ) -> None:
        for k in range(len(free)):
            centre, spread = parameters.free_centre(work.table[k]), work.table[k].spread
            fill_normal(free[k], tick.stream, tick.step, purpose + k)
            for i in range(free.shape[1]):
                free[k, i] = centre + spread * free[k, i]

    @inline_kernel
    def resampled(
        c: Record, state: Record, work: Record, free: Array, y: Any, tick: Any, out: Record
    ) -> None:
        smc.follow((free,), work.cloud)
        if not keeps_free:
            parameters.unconstrain(work.table, free)
        floors(c, state, work, free, y, tick, out)
        measure(free, work.jitter)
        noise(state, work)
        jitter(free, work.jitter, tick.stream, tick.step, purpose)
        parameters.confine(work.table, free)

    @kernel
    def renew(c: Record, state: Record, work: Record, theta: Array, y: Any, tick: Any, out: Record) -> None:
        if not c.learning:
            return
        if keeps_free:
            resampled(c, state, work, state.free, y, tick, out)
            copy_matrix(state.free, theta)
        else:
            resampled(c, state, work, theta, y, tick, out)
        parameters.constrain(work.table, theta)

    advance, draw = driver.advance(model, renew, report), prior or normal_prior

    @inline_kernel
    def step(c: Record, state: Record, work: Record, y: Any, tick: Any, out: Record) -> None:
        kept, theta = (state.free, work.theta) if keeps_free else (state.theta, state.theta)
        parameters.load(c, work)
        prepare(c, state, work, theta, y, tick, out)
        if tick.first:
            draw(c, state, work, kept, y, tick, out)
            parameters.confine(work.table, kept)
        if keeps_free:
            copy_matrix(kept, theta)
        if keeps_free or tick.first:
            parameters.constrain(work.table, theta)
        for k in range(len(theta)):
            if work.table[k].held and not keeps_free:
                fill(theta[k], work.table[k].value)
        advance(c, state, work, theta, y, tick, out)

    return step


@summing_kernel
def _centre(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    mean = f32(total / len(values))
    for i in range(len(values)):
        values[i] -= mean
    return float(mean)


@summing_kernel
def _mean_product(a: Array, b: Array) -> float:
    total = f32(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return float(total) / len(a)


@kernel
def measure(free: Array, work: Record) -> None:
    """Centre equally weighted u (k, n). work.mean and the lower triangle of work.cov ← its moments."""
    for a in range(len(free)):
        work.mean[a] = _centre(free[a])
        for b in range(a + 1):
            work.cov[a, b] = _mean_product(free[a], free[b])


@kernel
def noise_to_floors(state: Record, work: Record) -> None:
    """work.jitter.cov ← the jitter's covariance: (1 − a²)·V, and what each spread lacks of its floor."""
    cov = work.jitter.cov
    for a in range(len(cov)):
        lacking = max(work.table[a].floor ** 2 - cov[a, a], 0.0)
        for b in range(a + 1):
            cov[a, b] *= 1 - SHRINKAGE**2
        cov[a, a] += lacking


@kernel
def jitter(theta: Array, work: Record, stream: Word, step: int, purpose: int) -> None:
    """Centred u (k, n) ← work.mean + a·u + N(0, work.cov). Draws under `purpose` and the k − 1 after it."""
    k, n = theta.shape
    cholesky(work.cov)
    for a in range(k):
        for i in range(n):
            theta[a, i] = f32(work.mean[a]) + f32(SHRINKAGE) * theta[a, i]
    for b in range(k):
        fill_normal(work.noise, stream, step, purpose + b)
        for a in range(b, k):
            loading = f32(work.cov[a, b])
            for i in range(n):
                theta[a, i] += loading * work.noise[i]
