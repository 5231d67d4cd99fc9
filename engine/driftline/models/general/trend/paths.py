"""One path of the spike-and-slab model: how it absorbs a reading, and when two count as one.

The state is (the polynomial, the intercept, the noise), n = order + 2 numbers. Covariances are
in units of the noise variance σ², which each path integrates out under the prior 1/σ².
"""

import math

import numpy as np

from driftline.filters.gaussian import kalman, polynomial
from driftline.filters.mixture import mixture_kalman
from driftline.numerics.distributions import normal_logpdf, student_as_normal, student_log_constant
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import dot, quadratic_form

STEADY = 0
HISTORY = 62  # readings for which a path remembers where it changed
RECENT = 2**30 - 1  # the last ten regimes, three bits each
MEMORY = 200.0  # readings behind the noise scale
TAIL_FROM = 4.0  # deviations beyond which a slab's normal tail gives way to a power law
COEFFICIENT_TAIL_FROM = 7.0  # later, or an outlier at a small regressor would pass for a huge change
BURST_RATE = 0.3  # of outliers, while the readings keep surprising
WIDEST = 1e6  # the most that such a tail widens a covariance; more would only cost precision

CUE = layout_of(
    dict.fromkeys(("y", "x", "intercept", "dt", "span", "reach", "floor", "dof", "keep", "chance"), "f8")
    | dict.fromkeys(("slot", "scored", "learn", "unsettled"), "i8")
)


def layout(order: int, lag: int) -> np.dtype:
    """`past`, `past_var` and `cross` are rings: each recent trend, and its covariance with the state."""
    ring = ("f8", (lag + 1,))
    return mixture_kalman.path_layout(
        order + 2,
        {"changes": "i8", "recent": "i8", "flat": "i8", "scale": "f8", "past": ring, "past_var": ring}
        | {"cross": ("f8", (order + 2, lag + 1))}
        | mixture_kalman.RESIDUAL_FIELDS,
    )


def workspace(order: int, regimes: int, lookahead: int) -> np.dtype:
    """What all paths share for each slot of the waiting cues."""
    n = order + 2
    shared = layout_of(
        {"f": ("f8", (n, n)), "q": ("f8", (n, n)), "h": ("f8", (n,)), "slab": ("f8", (regimes, n, n))}
        | dict.fromkeys(("log_prior", "outlier"), ("f8", (regimes,)))
        | {"constant": "f8"}
    )
    return layout_of({"terms": (shared, (lookahead + 1,)), "kalman": kalman.workspace(n)})


@kernel
def prepare(c: Record, phi: float, cue: Record, terms: Record) -> None:
    """The matrices (n, n) of one cue under noise correlation φ.

    A change that spans a gap fell anywhere in it: two Gauss points average over when.
    """
    n = len(terms.h)
    order, spread = n - 2, 1 / (1 - phi * phi)
    middle, half = (max(cue.span, 1.0) + 1) / 2, math.sqrt(max(cue.span**2 - 1, 0.0) / 12)
    for i in range(order):
        for j in range(order):
            terms.f[i, j] = polynomial.carry(i, j, cue.dt)
            for regime in range(len(c.sizes)):
                total = 0.0
                for k in range(order):
                    for age in (middle - half, middle + half):
                        reach = polynomial.carry(i, k, age) * polynomial.carry(j, k, age)
                        total += c.sizes[regime, k] ** 2 * reach
                terms.slab[regime, i, j] = total / 2 * spread * cue.reach**2
    fade = phi ** (cue.dt if math.isnan(cue.y) else max(cue.dt, 1.0))  # every reading has fresh noise
    terms.f[order, order], terms.f[n - 1, n - 1], terms.q[n - 1, n - 1] = 1.0, fade, (1 - fade**2) * spread
    terms.h[0], terms.h[order], terms.h[n - 1] = cue.x, cue.intercept, 1.0
    terms.constant = student_log_constant(max(cue.dof, 1.0))
    outlier_rate = BURST_RATE if cue.unsettled and c.outlier_rate > 0 else c.outlier_rate
    for regime in range(len(c.sizes)):
        wild = c.outlier_var[regime] > 0
        prior = (1 - cue.chance) * outlier_rate if wild else cue.chance * c.shares[regime]
        terms.log_prior[regime] = math.log(prior) if cue.scored else -math.inf
        terms.outlier[regime] = c.outlier_var[regime] * spread
    terms.log_prior[STEADY] = math.log((1 - cue.chance) * (1 - outlier_rate)) if cue.scored else 0.0


@kernel
def extend(path: Record, regime: int, cue: Record, context: tuple[Record, Record]) -> float:
    """x' = Fx + N(0, σ²(Q + slab)); y = h·x + N(0, σ²·outlier). Returns log(prior × Student-t density)."""
    c, work = context
    terms = work.terms[cue.slot % len(work.terms)]
    score = float(terms.log_prior[regime])
    if score == -math.inf:
        return score
    kalman.predict(path.mean, path.cov, terms.f, terms.q, work.kalman)
    _carry_past(path.cross, terms.f)
    if not math.isnan(cue.y):
        path.changes = (path.changes << 1 | int(c.shares[regime] > 0)) & (2**HISTORY - 1)
        path.recent = (path.recent << 3 | regime) & RECENT
        path.flat = path.flat and c.sizes[regime, -1] == 0
        score += _absorb(c, path, regime, cue, terms, work.kalman)
    slot = cue.slot % len(path.past)
    path.past[slot], path.past_var[slot] = path.mean[0], path.cov[0, 0]
    for i in range(len(path.mean)):
        path.cross[i, slot] = path.cov[i, 0]
    return score if math.isfinite(path.mean[0] + path.cov[0, 0] + path.scale) else -math.inf


@inline_kernel
def _carry_past(cross: Array, f: Array) -> None:
    """cross (n, lag + 1) ← F·cross, in place because F is upper triangular."""
    n = len(f)
    for i in range(n - 2):
        for k in range(i + 1, n - 2):
            for j in range(cross.shape[1]):
                cross[i, j] += f[i, k] * cross[k, j]
    for j in range(cross.shape[1]):
        cross[n - 1, j] *= f[n - 1, n - 1]


@inline_kernel
def _absorb(c: Record, path: Record, regime: int, cue: Record, terms: Record, work: Record) -> float:
    n, h, slab, r = len(path.mean), terms.h, terms.slab[regime], terms.outlier[regime]
    path.scale = c.noise_var or path.scale  # `noise_sd` may have been set anew
    scale, error, moved = max(path.scale, cue.floor), cue.y - dot(h, path.mean), cue.x**2 * slab[0, 0]
    usual = quadratic_form(h, path.cov)
    variance = usual + moved + r
    square, score, widen, y = error * error / variance, 0.0, 1.0, cue.y
    if cue.scored:
        z2, edge = square / scale, (COEFFICIENT_TAIL_FROM if cue.intercept and moved else TAIL_FROM) ** 2
        z = math.sqrt(z2)
        path.residual = math.copysign(z if c.noise_var > 0 else student_as_normal(z, cue.dof), error)
        if c.jumps and moved + r > 0 and z2 > edge:
            # The move takes the whole error, however large, and says nothing of the noise.
            score = -0.75 * math.log(z2 / edge)
            widen = min(error * error / scale / (moved + r), WIDEST)
            z2, square = edge, scale
            for i in range(n if moved > 0 else 0):
                path.mean[i] += slab[i, 0] * cue.x / moved * error
            y = dot(h, path.mean)
        if c.noise_var > 0:
            score += normal_logpdf(0.0, scale * variance) - z2 / 2
        else:
            score += terms.constant - math.log(scale * variance * (1 + z2 / cue.dof)) / 2
            score -= cue.dof / 2 * math.log1p(z2 / cue.dof)
    path.log_density = score
    if cue.learn:
        if cue.unsettled and moved + r > 0:  # so many surprises suggest that the noise has grown
            square = min(error * error / usual, TAIL_FROM**2 * scale)
        path.scale = cue.keep * path.scale + (1 - cue.keep) * square
    for i in range(n):
        for j in range(n):
            path.cov[i, j] += widen * slab[i, j]
    error, variance = kalman.update_scalar(path.mean, path.cov, h, r * widen, y, work)
    precision = 1 / variance
    for j in range(len(path.past)):
        link = h[0] * path.cross[0, j] + h[n - 2] * path.cross[n - 2, j] + path.cross[n - 1, j]
        path.past[j] += link * precision * error
        path.past_var[j] -= link * precision * link
        for i in range(n):
            path.cross[i, j] -= work.gain[i] * link
    return float(score)


@inline_kernel
def _alike(a: Record, b: Record) -> bool:
    return bool(a.changes == b.changes and a.recent == b.recent and a.flat == b.flat)


@kernel
def merge_alike(mixture: Record, floor: float) -> None:
    """Pool paths that differ only in old history, which would otherwise crowd out new changes."""
    kept = 0
    for i in range(mixture.count):
        path, twin = mixture.paths[i], 0
        while twin < kept and not _alike(mixture.paths[twin], path):
            twin += 1
        if twin < kept:
            total = np.logaddexp(mixture.log_weights[twin], mixture.log_weights[i])
            share = math.exp(mixture.log_weights[i] - total)
            if share > 0.5:  # pooling into the heavier keeps the digits of its mean
                _pool(path, mixture.paths[twin], math.exp(mixture.log_weights[twin] - total), floor)
                mixture.paths[twin] = path
            else:
                _pool(mixture.paths[twin], path, share, floor)
            mixture.log_weights[twin] = total
        else:
            if kept < i:
                mixture.paths[kept], mixture.log_weights[kept] = path, mixture.log_weights[i]
            kept += 1
    mixture.count = kept


@kernel
def _pool(a: Record, b: Record, share: float, floor: float) -> None:
    """a ← the Gaussian with the moments of (1 − share)·a + share·b."""
    if share < 1e-9:
        return
    a.scale += share * (b.scale - a.scale)
    between = share * (1 - share) / max(a.scale, floor, 1e-300)
    for i in range(len(a.mean)):
        gap = between * (b.mean[i] - a.mean[i])
        for j in range(len(a.mean)):
            a.cov[i, j] += share * (b.cov[i, j] - a.cov[i, j]) + gap * (b.mean[j] - a.mean[j])
        for j in range(len(a.past)):
            a.cross[i, j] += share * (b.cross[i, j] - a.cross[i, j]) + gap * (b.past[j] - a.past[j])
    for j in range(len(a.past)):
        a.past_var[j] += share * (b.past_var[j] - a.past_var[j]) + between * (b.past[j] - a.past[j]) ** 2
        a.past[j] += share * (b.past[j] - a.past[j])
    for i in range(len(a.mean)):
        a.mean[i] += share * (b.mean[i] - a.mean[i])
