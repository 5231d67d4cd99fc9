"""Resampling a stored state to another number of particles or paths.

The two layouts differ in nothing but that number, so any axis whose length differs runs over it.
"""

import numpy as np

from driftline.errors import StateError
from driftline.numerics.jit import Array

COUNTS = ("particles", "paths")  # the settings that may change


def resample(old: Array, new: Array, ancestors: Array | None = None) -> None:
    """Fill `new`, a part of one key's state, from `old`. `ancestors` are those of the nearest cloud."""
    if old.shape != new.shape:
        _gather(old, new, ancestors)
    elif old.dtype == new.dtype:
        new[...] = old
    elif old.ndim:
        for i in range(len(old)):
            resample(old[i, ...], new[i, ...], ancestors)
    elif {"count", "log_weights", "paths"} <= set(old.dtype.names or ()):
        _resample_mixture(old, new)
    else:
        names = [name for name in new.dtype.names or () if name in (old.dtype.names or ())]
        if resized := "cloud" in names and old.dtype["cloud"] != new.dtype["cloud"]:
            count = len(new["cloud"]["log_weights"])
            ancestors = _systematic(old["cloud"]["log_weights"], count)
        for name in names:
            resample(old[name], new[name], ancestors)
        if resized and old["cloud"]["ess"]:  # one that has not begun stays all zeros
            new["cloud"]["log_weights"], new["cloud"]["ess"] = -np.log(count), count


def _systematic(log_weights: Array, count: int) -> Array:
    """Ancestors (count,) at evenly spaced quantiles of the weights, so with no random draw."""
    cumulative = np.exp(log_weights.astype(float) - log_weights.max()).cumsum()
    return np.searchsorted(cumulative[:-1], (np.arange(count) + 0.5) / count * cumulative[-1])


def _gather(old: Array, new: Array, ancestors: Array | None) -> None:
    axis, *others = (axis for axis in range(old.ndim) if old.shape[axis] != new.shape[axis])
    if ancestors is None:  # particles with no cloud weigh the same
        ancestors = _systematic(np.zeros(old.shape[axis]), new.shape[axis])
    if others or len(ancestors) != new.shape[axis] or old.dtype != new.dtype:
        raise StateError("this model's state cannot be resampled; put back `particles` or `paths`")
    new[...] = old.take(ancestors, axis)


def _resample_mixture(old: Array, new: Array) -> None:
    """If the paths do not all fit, keep each with probability min(1, w/bar) (Fearnhead and Clifford 2003)."""
    kept, log_weights = np.arange(int(old["count"])), old["log_weights"][: old["count"]]
    if len(kept) > (size := len(new["paths"])):
        # The bar at which those probabilities add up to `size`.
        log_bar = (np.logaddexp.accumulate(np.sort(log_weights))[-size:] - np.log(np.arange(size) + 1)).min()
        kept = _systematic(np.minimum(log_weights, log_bar), size)
        log_weights = np.maximum(log_weights[kept], log_bar)
    new["count"] = len(kept)
    new["paths"][: len(kept)], new["log_weights"][: len(kept)] = old["paths"][kept], log_weights
