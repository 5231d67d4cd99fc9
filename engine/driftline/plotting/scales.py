"""Where things go on the axes: gaps, forecasts, and limits that a wild value cannot flatten."""

from collections.abc import Sequence

import numpy as np

from driftline.numerics.jit import Array
from driftline.plotting.track import Description, Track

GAP_SPACINGS = 5  # a weekend in daily data is no gap
WILD_RANGES = 4


def centres(track: Track) -> Array:
    return (track.buckets.start + track.buckets.end) / 2


def positions(track: Track, series: Description) -> Array:
    """A forecast is drawn at the time that it is about."""
    x, steps = centres(track), series["ahead_steps"]
    if not track.timed:
        return x + steps
    if series["ahead_seconds"] is not None:
        return x + series["ahead_seconds"] * 1e6
    row = np.cumsum(track.buckets.rows) - track.buckets.rows / 2
    spacing = np.median(np.diff(x) / np.diff(row)) if len(x) > 1 else 0
    return np.interp(row + steps, row, x) + spacing * np.maximum(row + steps - row[-1], 0)


def gaps(track: Track) -> Array:
    """The buckets that follow a silence, which no line should cross."""
    start, end = track.buckets.start, track.buckets.end
    spacings = np.diff(start)
    usual = np.median(spacings[spacings > 0]) if spacings.any() else 0
    return np.flatnonzero(start[1:] - end[:-1] > max(GAP_SPACINGS * usual, (end[-1] - start[0]) / 300)) + 1


def limits(values: Sequence[Array], edges: Sequence[Array]) -> tuple[float, float]:
    """Room for all the values but wild ones, and for the edges of bands but where they are vague."""
    kept = np.concatenate([_near(each, 0.02, WILD_RANGES) for each in values])
    low, high = kept.min(), kept.max()
    for edge in edges:
        if len(usual := _near(edge, 0.1, 0)):
            low, high = min(low, usual.min()), max(high, usual.max())
    everything, reach = np.concatenate([kept, *edges]), (high - low) / 2
    shown = everything[(everything >= low - reach) & (everything <= high + reach)]
    return shown.min(), shown.max()


def _near(values: Array, share: float, ranges: float) -> Array:
    """The values within some `ranges` of what is left when a `share` is trimmed from each end."""
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) < 5:
        return ordered
    trimmed = int(np.ceil(share * len(ordered)))
    low, high = ordered[trimmed], ordered[-1 - trimmed]
    reach = ranges * (high - low) if high > low or not ranges else np.inf
    return ordered[(ordered >= low - reach) & (ordered <= high + reach)]
