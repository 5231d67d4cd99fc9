"""The pictures of a glucose report: the five ranges, the ambulatory glucose profile and the daily traces."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from driftline.models.health.glucose import LEVELS, MG_PER_UNIT
from driftline.numerics.jit import Array
from driftline.offline.glucose_profile import CLOCK, RANGES, Profile
from driftline.plotting.panels import BLUE, GREEN, ORANGE
from driftline.plotting.report_text import number

COLOURS = dict(zip(RANGES, ("#7a0c0c", "#e03131", GREEN, "#f2c744", ORANGE), strict=True))
ONE_DAY, WEEK = np.timedelta64(1, "D"), 7
USUAL_TOP = 350  # mg/dL; one scale lets reports be compared
LABELLED_FROM = 4  # percent of the bar


def draw_ranges(axes: Axes, profile: Profile) -> None:
    left = 0.0
    for name, share in profile.ranges.items():
        axes.barh(0, share, left=left, color=COLOURS[name], label=name)
        if share >= LABELLED_FROM:
            ink = "black" if name in RANGES[3:] else "white"
            axes.text(
                left + share / 2, 0, f"{share:.0f}%", ha="center", va="center", color=ink, weight="bold"
            )
        left += share
    axes.set(xlim=(0, 100), ylim=(-0.4, 0.4))
    axes.set_axis_off()
    axes.legend(loc="upper left", bbox_to_anchor=(0, 0), ncols=len(RANGES), borderaxespad=0.3)


def draw_percentiles(axes: Axes, profile: Profile, clock: str) -> None:
    hours, (p5, p25, median, p75, p95) = CLOCK / 60, profile.percentiles
    axes.plot(hours, median, color="#003f66", lw=2, label="Median", zorder=3)
    axes.fill_between(hours, p25, p75, color=BLUE, alpha=0.45, lw=0, label="25th to 75th percentile")
    if np.isfinite(p5).any():
        axes.fill_between(hours, p5, p95, color=BLUE, alpha=0.18, lw=0, label="5th to 95th percentile")
    for name in ("low", "high"):
        axes.axhline(profile.levels[name], color=GREEN, lw=1.2, label="Target range" * (name == "low"))
    ticks = [profile.levels[name] for name in LEVELS[1:-1]] + [USUAL_TOP / MG_PER_UNIT[profile.unit]]
    axes.set_yticks([0, *ticks], [number(profile, each) for each in (0, *ticks)])
    axes.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)])
    axes.set(xlim=(0, 24), ylim=(0, _top(profile, profile.percentiles)), ylabel=profile.unit)
    axes.set_xlabel(f"Time of day ({clock})")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)


def weeks_of(profile: Profile) -> Array:
    """The first day of each run of seven that has a reading, counted back from the last."""
    days = profile.times.astype("M8[D]")
    first = max(days.max() - (WEEK - 1) * ONE_DAY, days.min())
    return np.unique(first + (days - first) // (WEEK * ONE_DAY) * WEEK * ONE_DAY)


def draw_week(axes: Axes, profile: Profile, first: Any) -> None:
    """Seven days, each from midnight to midnight. The line breaks at gaps."""
    days = (profile.times - first) / ONE_DAY
    shown = (days >= 0) & (days < WEEK)
    breaks = np.flatnonzero((profile.is_last | (np.diff(days, append=np.inf) < 0))[shown]) + 1
    x, y = (np.insert(each[shown], breaks, np.nan) for each in (days, profile.values))
    low, high = profile.levels["low"], profile.levels["high"]
    axes.axhspan(low, high, color=GREEN, alpha=0.12, lw=0)
    for level, beyond, colour in ((low, y < low, COLOURS["Low"]), (high, y > high, COLOURS["High"])):
        axes.fill_between(x, y, level, where=beyond, interpolate=True, color=colour, lw=0)
    axes.plot(x, y, color="#333333", lw=0.7)
    alone = np.isnan(np.r_[np.nan, y[:-1]]) & np.isnan(np.r_[y[1:], np.nan])
    axes.plot(x[alone], y[alone], ".", color="#333333", ms=2)
    for day in range(WEEK):
        label = f" {(first + day * ONE_DAY).item():%a %d %b}"
        axes.text(day, 1.02, label, transform=axes.get_xaxis_transform(), va="bottom", fontsize=8)
    axes.set_xticks(range(WEEK + 1), [])
    axes.set_yticks([low, high], [number(profile, each) for each in (low, high)])
    axes.set(xlim=(0, WEEK), ylim=(0, _top(profile, profile.values)), ylabel=profile.unit)
    axes.grid(axis="x", color="#bbbbbb")


def _top(profile: Profile, values: Array) -> float:
    return float(max(USUAL_TOP / MG_PER_UNIT[profile.unit], 1.02 * np.nanmax(values)))
