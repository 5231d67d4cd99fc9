"""What a search for the maximum finds, and which coordinates have no peak inside their range."""

from dataclasses import dataclass

import numpy as np

from driftline.numerics.jit import Array
from driftline.offline.fitting.likelihood import Objective
from driftline.offline.fitting.space import FAR


@dataclass(frozen=True)
class Peak:
    point: Array
    information: Array  # minus the Hessian, among the coordinates that are `inner`
    inner: Array  # (size,) false where a coordinate is on a bound, or has no effect
    idle: Array  # (size,) true where it has no effect
    converged: bool

    @property
    def is_strict(self) -> bool:
        """Whether the information is positive definite, so that there are standard errors."""
        curvatures = np.diag(self.information)
        if not (np.isfinite(self.information).all() and (curvatures > 0).all()):
            return False
        scaled = self.information / np.sqrt(np.outer(curvatures, curvatures))
        return bool((np.linalg.eigvalsh(scaled) > 1e-6).all())


def axis_probes(point: Array, lengths: Array) -> Array:
    """Points along each axis, to expose a false optimum: near a bound the transformed gradient vanishes."""
    return np.asarray(np.clip(point + np.kron(np.eye(len(point)), lengths[:, None]), -FAR, FAR))


def settle_on_bounds(objective: Objective, point: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Move each coordinate to an end of its range, if that costs less than `tolerance`.

    Returns the point, and a Peak's `inner` and `idle`. If both ends will do, it has no effect.
    """
    point, inner, idle = point.copy(), np.ones(len(point), bool), np.zeros(len(point), bool)
    best = objective(point[None])[0]
    for i in range(len(point)):
        ends = np.tile(point, (2, 1))
        ends[:, i] = -FAR, FAR
        as_good = objective(ends) > best - tolerance
        inner[i], idle[i] = not as_good.any(), as_good.all()
        if as_good.sum() == 1:
            point = ends[as_good.argmax()]
    return point, inner, idle
