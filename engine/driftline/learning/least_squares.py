"""Recursive Bayesian regression of several targets on one set of features."""

from driftline.numerics.jit import Array, kernel
from driftline.numerics.matrices import dot


@kernel
def regress(weights: Array, cov: Array, features: Array, targets: Array, spread: Array) -> None:
    """Absorb targets (m,) = weights (m, n) · features (n,) + noise; spread (n,) is scratch.

        k = Px/(1 + x'Px)        w ← w + k·(y − w·x)        P ← P − kx'P

    cov (n, n) is in units of each target's noise variance, and so serves them all.
    """
    for i in range(len(features)):
        spread[i] = dot(cov[i], features)
    precision = 1 / (1 + dot(features, spread))
    for target in range(len(targets)):
        error = (targets[target] - dot(weights[target], features)) * precision
        for i in range(len(features)):
            weights[target, i] += error * spread[i]
    for i in range(len(features)):
        for j in range(len(features)):
            cov[i, j] -= spread[i] * spread[j] * precision


@kernel
def loosen(cov: Array, drift: float, ceiling: float) -> None:
    """Let each weight wander by variance `drift`. The ceiling stops wind-up on a constant input."""
    for i in range(len(cov)):
        cov[i, i] = max(cov[i, i], min(cov[i, i] + drift, ceiling))
