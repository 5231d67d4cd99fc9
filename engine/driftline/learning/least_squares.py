"""Recursive least squares: Bayesian regression of several targets on one set of features."""

from driftline.filters.gaussian import kalman
from driftline.numerics.jit import Array, kernel
from driftline.numerics.matrices import dot, fill


@kernel
def regress(weights: Array, cov: Array, features: Array, targets: Array, spread: Array) -> None:
    """Absorb targets (m,) = weights (m, n) · features (n,) + noise; spread (n,) is scratch.

        k = Px/(1 + x'Px)        w ← w + k·(y − w·x)        P ← P − kx'P

    cov (n, n) is in units of each target's noise variance, and so serves them all.
    """
    precision = 1 / (1 + kalman.project(cov, features, spread))
    for target in range(len(targets)):
        move = (targets[target] - dot(weights[target], features)) * precision
        for i in range(len(features)):
            weights[target, i] += move * spread[i]
    kalman.shrink(cov, spread, precision)


@kernel
def reset(cov: Array, variance: float) -> None:
    """Make the weights independent, each with this variance."""
    for i in range(len(cov)):
        fill(cov[i], 0.0)
        cov[i, i] = variance


@kernel
def loosen(cov: Array, drift: float, ceiling: float) -> None:
    """Let each weight wander by variance `drift`. The ceiling stops wind-up on a constant input."""
    for i in range(len(cov)):
        cov[i, i] = max(cov[i, i], min(cov[i, i] + drift, ceiling))
