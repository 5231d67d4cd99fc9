"""Maps from free coordinates to valid values. Each gives its starting value at 0.

`log_jacobian` is, up to a constant, the log density of the coordinates when the values are uniform.
"""

import math
from typing import Protocol

import numpy as np
from scipy.special import log_expit, log_softmax

from driftline.numerics.jit import Array

WIDEST = 1e300
LARGEST_LOGIT = 30.0  # keeps a value inside an open range


class Transform(Protocol):
    size: int
    varies: Array  # the shape of the value: which of its numbers are worth reporting

    def __call__(self, x: Array) -> Array: ...

    def log_jacobian(self, x: Array) -> float: ...


class Shifted:
    """start + scale·sinh(x), clipped to the range: linear near the start and exponential far from it."""

    def __init__(self, start: Array, scale: Array | float, low: float, high: float) -> None:
        self.size, self.varies = start.size, np.ones(start.shape, bool)
        self._start, self._scale, self._range = start, scale, (low, high)

    def _uncut(self, x: Array) -> Array:
        return self._start + self._scale * np.sinh(x).reshape(self._start.shape)

    def __call__(self, x: Array) -> Array:
        return np.minimum(np.maximum(self._uncut(x), self._range[0]), self._range[1])

    def log_jacobian(self, x: Array) -> float:
        return float(np.log(np.cosh(x)).sum()) if (self._uncut(x) == self(x)).all() else -math.inf


class Logistic:
    """low + (high − low)·expit(z). Far below `high`, as a variance is, z acts as its logarithm."""

    def __init__(self, start: Array, low: float, high: float) -> None:
        self.size, self.varies = start.size, np.ones(start.shape, bool)
        self._low, self._width = low, min(high - low, WIDEST)
        above = np.where(start > low, start - low, min(self._width, 1) / 100)
        above = np.where(above < self._width, above, 0.99 * self._width)
        self._start = np.log(above) - np.log(self._width - above)

    def __call__(self, x: Array) -> Array:
        z = np.minimum(self._start + x.reshape(self._start.shape), LARGEST_LOGIT)
        return np.asarray(self._low + np.exp(math.log(self._width) + log_expit(z)))

    def log_jacobian(self, x: Array) -> float:
        z = self._start + x.reshape(self._start.shape)
        return float(np.sum(log_expit(z) + log_expit(-z)))


class Probabilities:
    """Rows that add up to 1, by softmax: each entry's log odds against the one that starts largest."""

    def __init__(self, start: Array) -> None:
        self._moved = start > 0
        np.put_along_axis(self._moved, start.argmax(axis=-1, keepdims=True), False, axis=-1)
        self.size, self.varies = int(self._moved.sum()), (start > 0) & (start < 1)
        self._start = np.log(start, where=start > 0, out=np.full(start.shape, -np.inf))

    def _logs(self, x: Array) -> Array:
        logits = self._start.copy()
        logits[self._moved] += x
        return np.asarray(log_softmax(logits, axis=-1))

    def __call__(self, x: Array) -> Array:
        return np.exp(self._logs(x))

    def log_jacobian(self, x: Array) -> float:
        return float(self._logs(x)[self.varies].sum())


class Variances:
    """The diagonal of a covariance, as a row or in place, by its logarithms."""

    def __init__(self, start: Array) -> None:
        self._start, self.varies = start, start > 0
        self.size = int(self.varies.sum())

    def __call__(self, x: Array) -> Array:
        value = self._start.copy()
        value[self.varies] *= np.exp(x)
        return value

    def log_jacobian(self, x: Array) -> float:
        return float(x.sum())


class Covariance:
    """Log variances, then the correlations' Cholesky factor with each row divided by its diagonal."""

    def __init__(self, start: Array) -> None:
        self._used = np.ix_(*[np.flatnonzero(np.diag(start))] * 2)
        used = start[self._used]
        self._n, self._sd = len(used), np.sqrt(np.diag(used))
        factor = np.linalg.cholesky(used / np.outer(self._sd, self._sd) + 1e-9 * np.eye(self._n))
        self._rows = factor / np.diag(factor)[:, None]
        self.size, self.varies = self._n * (self._n + 1) // 2, np.zeros(start.shape, bool)
        self.varies[self._used] = np.tri(self._n, dtype=bool).T

    def _factor(self, x: Array) -> Array:
        rows = self._rows.copy()
        rows[np.tril_indices(self._n, -1)] += x[self._n :]
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    def __call__(self, x: Array) -> Array:
        root, value = (self._sd * np.exp(x[: self._n] / 2))[:, None] * self._factor(x), 0.0 * self.varies
        value[self._used] = root @ root.T
        return np.asarray((value + value.T) / 2)

    def log_jacobian(self, x: Array) -> float:
        """Uniform in the variances and the correlations."""
        return float(x[: self._n].sum() + (self._n + 1) * np.log(np.diag(self._factor(x))).sum())
