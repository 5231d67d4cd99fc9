"""A particle's proposal from one extended or unscented Kalman update (Doucet, Godsill and Andrieu 2000).

The particle moves to x = mean + sd·e. The update is of its noise e ~ N(0, I), so a state without
noise needs no special case. Van der Merwe and others (2000) also carry a covariance with each
particle; given the particle there is nothing uncertain to carry, and that only widens the proposal.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from driftline.filters.gaussian import nonlinear_kalman
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.layout import layout_of
from driftline.numerics.matrices import cholesky, dot

BLIND_SHARE = 0.1  # drawn from the transition alone, which bounds the weights when the line misleads


def workspace(states: int, readings: int) -> np.dtype:
    """The caller writes the particle's transition into `mean` and `sd`."""
    return layout_of(
        dict.fromkeys(("mean", "sd", "x", "centre", "noise", "whitened"), ("f8", (states,)))
        | {"cov": ("f8", (states, states)), "line": nonlinear_kalman.workspace(states, readings)}
    )


def reading_given_noise(observe: Callable[..., None]) -> Callable[..., None]:
    """The observation's law as a law of e, for `propose`."""

    @kernel
    def law(noise: Array, t: int, both: tuple[Record, Any], mean: Array, sd: Array) -> None:
        work, context = both
        for i in range(len(noise)):
            work.x[i] = work.mean[i] + work.sd[i] * noise[i]
        observe(work.x, t, context, mean, sd)

    return law


@kernel
def propose(
    x: Array,
    work: Record,
    law: Callable[..., None],
    y: Array,
    t: int,
    context: Any,
    normals: Array,
    uniform: float,
    sigma_points: bool,
) -> float:
    """Draw x (n,), using normals (n,). Returns log(transition density / proposal density) there."""
    n, centre, root, noise, whitened = len(x), work.centre, work.cov, work.noise, work.whitened
    for i in range(n):
        centre[i], noise[i] = 0.0, normals[i]
        for j in range(n):
            root[i, j] = i == j
    nonlinear_kalman.linearise(law, t, (work, context), centre, root, work.line, sigma_points)
    nonlinear_kalman.update(centre, root, work.line, y)
    cholesky(root)
    log_det = 0.0
    for i in range(n):
        log_det += math.log(root[i, i])
    usable = math.isfinite(log_det + dot(centre, centre))
    for i in range(n):
        known = centre[i]
        for j in range(i):
            known += root[i, j] * whitened[j]
        if usable and uniform > BLIND_SHARE:
            noise[i] = known + root[i, i] * normals[i]
        whitened[i] = (noise[i] - known) / root[i, i]
        x[i] = work.mean[i] + work.sd[i] * noise[i]
    if not usable:
        return 0.0
    log_odds = (dot(noise, noise) - dot(whitened, whitened)) / 2 - log_det
    return -float(np.logaddexp(math.log(BLIND_SHARE), math.log(1 - BLIND_SHARE) + log_odds))
