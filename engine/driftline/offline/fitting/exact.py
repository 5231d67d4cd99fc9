"""Maximum likelihood by L-BFGS with central-difference gradients, for a likelihood without noise."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from driftline.numerics.jit import Array
from driftline.offline.fitting.likelihood import Objective, Progress
from driftline.offline.fitting.peak import Peak, axis_probes, settle_on_bounds
from driftline.offline.fitting.space import FAR

ITERATIONS = 500
RESTARTS = 8
TOLERANCE = 1e-3  # of log-likelihood
GRADIENT_STEP = 1e-4
PROBES = np.array([sign * size for size in (0.1, 0.3, 1, 2, 3, 5, 7, 10, 14, 19, 25, 32) for sign in (-1, 1)])


def maximise(
    objective: Objective, starts: Sequence[Array], iterations: int | None, progress: Progress
) -> Peak:
    found = []
    for number, start in enumerate(starts):
        progress("Searching", number / len(starts))
        found.append(_ascend(objective, start, iterations or ITERATIONS))
    _, point, stopped = max(found, key=lambda each: each[0])
    progress("Measuring the peak", 1)
    point, inner, idle = settle_on_bounds(objective, point, TOLERANCE)
    return Peak(point, _information(objective, point, np.eye(len(point))[inner]), inner, idle, stopped)


def _ascend(objective: Objective, point: Array, iterations: int) -> tuple[float, Array, bool]:
    """L-BFGS, restarted from any better axis probe. Returns the value, the point and whether it converged."""
    best = objective(point[None])[0]
    for _ in range(RESTARTS if math.isfinite(best) else 0):
        found = optimize.minimize(
            _cost,
            point,
            args=(objective, best),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": iterations, "maxcor": 30, "ftol": 1e-10, "gtol": 1e-5},
        )
        candidates = np.vstack([found.x.clip(-FAR, FAR), axis_probes(found.x, PROBES)])
        values, iterations = objective(candidates), iterations - found.nit
        if values.max() < best + TOLERANCE:
            return values[0], candidates[0], True
        chosen = values.argmax() if values.max() > values[0] + TOLERANCE / 10 else 0
        best, point = values[chosen], candidates[chosen]
        if iterations <= 0:
            break
    return best, point, False


def _cost(point: Array, objective: Objective, baseline: float) -> tuple[float, Array]:
    steps = GRADIENT_STEP * np.eye(len(point))
    values = objective(np.vstack([point, point + steps, point - steps]))
    if values[0] == -math.inf:  # a finite cost lets the line search turn back
        return 100.0 + abs(baseline), np.zeros(len(point))
    above, below = np.where(np.isfinite(values), values, values[0])[1:].reshape(2, -1)
    # A loss is taken as log(1 + loss), or one far-off trial would shrink the line search's step to nothing.
    loss = baseline - values[0]
    gradient = (below - above) / (2 * GRADIENT_STEP)
    return (math.log1p(loss), gradient / (1 + loss)) if loss > 0 else (loss, gradient)


def _information(objective: Objective, point: Array, axes: Array) -> Array:
    """The observed information along `axes` (k, size), by differences of 0.1 standard errors or less."""
    if not len(axes):
        return np.zeros((0, 0))
    centre = objective(point[None])[0]

    def drops(steps: Array) -> Array:
        return np.asarray(2 * centre - objective(point + steps) - objective(point - steps))

    lengths = 0.01 * np.clip(0.1 / np.sqrt(np.abs(drops(0.01 * axes)) + 1e-12), 1e-4, 2)
    steps, (i, j) = lengths[:, None] * axes, np.triu_indices(len(axes))
    own, pairs = drops(steps), np.zeros((len(axes), len(axes)))
    with np.errstate(invalid="ignore"):
        pairs[i, j] = pairs[j, i] = (drops(steps[i] + steps[j]) - own[i] - own[j]) / 2
    return np.asarray(pairs / np.outer(lengths, lengths))
