"""A series of any length in bounded memory: neighbours merge, and keep their mean and extremes."""

import numpy as np

from driftline.numerics.jit import Array

MOST_ROWS = 2000  # kept one by one
FEWEST_BUCKETS = 500  # across the whole span, once rows are merged; there are at most twice as many


class Buckets:
    """Each has a `start`, an `end`, a count of `rows`, and for each column a `low`, a `mean` and a `high`."""

    def __init__(self, columns: int) -> None:
        self.width = 0.0  # until rows are merged
        self.start = self.end = self.rows = np.zeros(0)
        self.low = self.high = self._sum = self._known = np.zeros((0, columns))

    @property
    def mean(self) -> Array:
        return self._sum / np.where(self._known > 0, self._known, np.nan)

    def add(self, x: Array, values: Array) -> None:
        """x (n,) carries on in order. values (n, columns) has NaN for unknown."""
        known = np.isfinite(values)
        values = np.where(known, values, np.nan)
        fresh = {"start": x, "end": x, "rows": np.ones(len(x)), "low": values, "high": values}
        for name, more in (fresh | {"_sum": np.where(known, values, 0), "_known": known}).items():
            setattr(self, name, np.concatenate([getattr(self, name), more]))
        if self.width or len(self.start) > MOST_ROWS:
            self._merge()

    def _merge(self) -> None:
        # Widths are powers of two, so a wider bucket is made of whole narrower ones.
        span = max(self.end[-1] - self.start[0], 1)
        self.width = 2.0 ** np.floor(np.log2(span / FEWEST_BUCKETS))
        firsts = np.flatnonzero(np.diff((self.start - self.start[0]) // self.width, prepend=-1))
        joins = {"start": np.fmin, "end": np.fmax, "rows": np.add, "low": np.fmin, "high": np.fmax}
        for name, join in (joins | {"_sum": np.add, "_known": np.add}).items():
            setattr(self, name, join.reduceat(getattr(self, name), firsts))
