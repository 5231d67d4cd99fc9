"""The consensus metrics of a glucose trace: Battelino et al. (2019), with the episodes of its 2023 sequel.

Each reading stands for the time until the next, or for one interval before a gap. So scans and second
uploaders count for no more than the time that they cover, and nothing is interpolated.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from driftline.formats.times import EPOCH
from driftline.models.health.glucose import MG_PER_UNIT, Glucose
from driftline.models.health.glucose.feed import DAY, FRESH, RECOVERY
from driftline.numerics.jit import Array
from driftline.offline.series import Reject, Series
from driftline.offline.traces import Run

MINUTE = 60e6  # microseconds
RANGES = ("Very low", "Low", "In range", "High", "Very high")
PERCENTILES = (5, 25, 50, 75, 95)
CLOCK = np.arange(0, DAY + 1, 15)  # the minutes of the day at which they are taken
REACH = 30  # minutes to either side
FEWEST_DAYS = 5  # with readings at a time of day, for its 5th and 95th percentiles
SLOWEST = 15.0  # minutes between a sensor's readings
LONGEST_DROPOUT = 45.0  # minutes of silence that do not end an episode
ENOUGH_DAYS, ENOUGH_WEAR = 14, 70.0


class Episode(NamedTuple):
    start: np.datetime64
    minutes: float
    furthest: float


@dataclass(frozen=True)
class Profile:
    """One person's figures, in the model's unit and in percent. Times are as the clock on the wall."""

    key: str
    unit: str
    levels: dict[str, float]
    times: Array  # (n,) datetime64
    values: Array  # (n,)
    is_last: Array  # (n,) before a gap
    days: float
    wear: float
    mean: float
    gmi: float
    cv: float
    ranges: dict[str, float]  # by each of RANGES
    percentiles: Array  # (PERCENTILES, CLOCK); NaN where there are too few days
    episodes: dict[str, list[Episode]]  # by each of RANGES but the middle; a `Low` one may hold a `Very low`

    @property
    def is_enough(self) -> bool:
        return round(self.days) >= ENOUGH_DAYS and self.wear >= ENOUGH_WEAR


def sensor_readings(model: Glucose, series: Series, reject: Reject) -> tuple[Array, Array]:
    """The times and values that the model accepts from the device, with `Low` and `High` at its limits."""
    values = np.where(np.isin(model.input_columns, ("glucose", "flag")), series.values, np.nan)
    run = Run(model, Series(series.key, series.times, values, series.index), lambda _: None)
    run.accepted(reject)
    readings = run.outputs[:, model.output_columns.index("reading")]
    return series.times[np.isfinite(readings)], readings[np.isfinite(readings)]


def profile_of(key: str, model: Glucose, times: Array, readings: Array, zone: tzinfo = UTC) -> Profile:
    """Of at least one reading. Those with one time are averaged."""
    times, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    values, levels = (np.bincount(which, readings) / counts).round(6), model.levels()
    minutes, local = (times - times[0]) / MINUTE, _wall_clock(times, zone)
    weights, is_last = _durations(minutes)
    mean, span = np.average(values, weights=weights), minutes[-1] + weights[-1]
    variance = np.cov(values, aweights=weights) if len(values) > 1 else np.nan
    under, over = ([levels[name] for name in pair] for pair in (("urgent_low", "low"), ("high", "very_high")))
    band = np.searchsorted(under, values, "right") + np.searchsorted(over, values, "left")
    shares = 100 * np.bincount(band, weights, len(RANGES)) / weights.sum()
    beyond = {"Very low": band < 1, "Low": band < 2, "High": band > 2, "Very high": band > 3}
    episodes = {
        name: [
            Episode(local[a], minutes[b] + weights[b] - minutes[a], extreme(values[a : b + 1]))
            for a, b in _episodes(minutes, weights, is_beyond)
        ]
        for (name, is_beyond), extreme in zip(beyond.items(), (min, min, max, max), strict=True)
    }
    return Profile(
        key,
        model.unit,
        levels,
        local,
        values,
        is_last,
        days=span / DAY,
        wear=100 * weights.sum() / span,
        mean=mean,
        gmi=3.31 + 0.02392 * mean * MG_PER_UNIT[model.unit],
        cv=float(100 * np.sqrt(variance) / mean),
        ranges=dict(zip(RANGES, shares.tolist(), strict=True)),
        percentiles=_percentiles(local, values, weights),
        episodes=episodes,
    )


def _wall_clock(times: Array, zone: tzinfo) -> Array:
    def local(time: int) -> datetime:
        return (EPOCH + timedelta(microseconds=time)).astimezone(zone).replace(tzinfo=None)

    return np.array(times if zone is UTC else list(map(local, times.tolist())), "M8[us]")


def _durations(minutes: Array) -> tuple[Array, Array]:
    """The minutes that each reading stands for, and whether a gap follows it.

    The sensor's interval is the one in which most time passes; or that nearby, if a slower sensor was worn.
    """
    gaps = np.diff(minutes)
    short = gaps[gaps <= FRESH]
    if not len(short):
        return np.full(len(minutes), SLOWEST), np.ones(len(minutes), bool)
    usual = np.quantile(short, 0.5, weights=short, method="inverted_cdf")
    nearby = np.median(sliding_window_view(np.pad(gaps, (5, 6), "reflect"), 11), axis=1)
    interval, gaps = np.maximum(usual, nearby.clip(max=SLOWEST)), np.append(gaps, np.inf)
    is_last = gaps > 1.5 * interval
    return np.where(is_last, interval, gaps), is_last


def _episodes(minutes: Array, weights: Array, is_beyond: Array) -> list[tuple[int, int]]:
    """First and last rows: 15 minutes running beyond a level start one, and 15 back within it end it."""
    after_gap = np.diff(minutes, prepend=-np.inf) > LONGEST_DROPOUT
    starts = np.flatnonzero(after_gap | (is_beyond != np.roll(is_beyond, 1)))
    found, is_open = list[tuple[int, int]](), False
    for first, last in zip(starts.tolist(), [*(starts[1:] - 1).tolist(), len(minutes) - 1], strict=True):
        is_long = minutes[last] + weights[last] - minutes[first] >= RECOVERY
        is_open = is_open and not after_gap[first]
        if is_beyond[first] and (is_open or is_long):
            found.append((found.pop()[0] if is_open else first, last))
        is_open = is_beyond[first] if is_long else is_open
    return found


def _percentiles(local: Array, values: Array, weights: Array) -> Array:
    minutes, found = local.astype(np.int64) / MINUTE, np.full((len(PERCENTILES), len(CLOCK)), np.nan)
    for column, clock in enumerate(CLOCK):
        day, since = np.divmod(minutes - clock + REACH, DAY)
        if (near := since < 2 * REACH).any():
            found[:, column] = np.percentile(
                values[near], PERCENTILES, weights=weights[near], method="inverted_cdf"
            )
            if len(np.unique(day[near])) < FEWEST_DAYS:
                found[[0, -1], column] = np.nan
    return found
