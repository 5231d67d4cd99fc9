"""The words and tables of a glucose report, for every format."""

from typing import NamedTuple

import numpy as np

from driftline.models.health.glucose import DEFAULT_LEVELS, LEVELS, MG_PER_UNIT
from driftline.models.health.glucose.adaptive import ROUNDING
from driftline.offline.glucose_profile import ENOUGH_DAYS, ENOUGH_WEAR, FEWEST_DAYS, Profile

TITLE = "Glucose report"
WHOSE_GOALS = "Goals are for most adults with type 1 or type 2 diabetes (Battelino et al. 2019)."
GOALS = {
    "Very high": "under 5%",
    "High": "under 25%, with very high",
    "In range": "over 70%",
    "Low": "under 4%, with very low",
    "Very low": "under 1%",
}


class Table(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]


def number(profile: Profile, value: float) -> str:
    return f"{value:.0f}" if profile.unit == "mg/dL" else f"{value:.1f}"


def period(profile: Profile, clock: str) -> str:
    return f"{_minute(profile.times[0])} to {_minute(profile.times[-1])} ({clock})"


def notes(profile: Profile) -> list[str]:
    found = []
    if not profile.is_enough:
        wanted = f"{ENOUGH_DAYS} days with {ENOUGH_WEAR:.0f}% wear"
        found.append(f"Too little data to be representative: the consensus asks for {wanted}.")
    if np.isnan(profile.percentiles[0]).any():
        found.append(f"The 5th and 95th percentiles are left out at times with under {FEWEST_DAYS} days.")
    limits = [profile.levels[name] for name in ("sensor_min", "sensor_max")]
    if censored := np.isclose(profile.values[:, None], limits, 0, ROUNDING / MG_PER_UNIT[profile.unit]).sum():
        ends = " and ".join(number(profile, each) for each in limits)
        found.append(f"Readings at the sensor's limits ({ends}) count as those values: {censored:,} in all.")
    return found + [WHOSE_GOALS] * _has_goals(profile)


def summary(profile: Profile) -> Table:
    rows = [
        ["Days", f"{profile.days:.1f}" if profile.days >= 1 else "under 1"],
        ["Wear time", f"{profile.wear:.1f}%"],
        ["Readings", f"{len(profile.values):,}"],
        ["Mean glucose", f"{number(profile, profile.mean)} {profile.unit}"],
        ["Glucose management indicator (GMI)", f"{profile.gmi:.1f}%"],
        ["Variability (CV); goal 36% or less", "-" if np.isnan(profile.cv) else f"{profile.cv:.1f}%"],
    ]
    return Table("Summary", [], rows)


def ranges(profile: Profile) -> Table:
    """From the top down. Goals go only with the consensus's own levels."""
    bounds, width = _bounds(profile), 5 if _has_goals(profile) else 4
    rows = [
        [name, bounds[name], f"{profile.ranges[name]:.1f}%", _duration(14.4 * profile.ranges[name]), goal]
        for name, goal in GOALS.items()
    ]
    headings = ["Range", profile.unit, "Time", "A day", "Goal"]
    return Table("Time in ranges", headings[:width], [row[:width] for row in rows])


def episode_counts(profile: Profile) -> Table:
    rows, weeks = [], profile.days * profile.wear / 700
    for name, episodes in reversed(profile.episodes.items()):
        minutes = [each.minutes for each in episodes]
        lengths = [_duration(sum(minutes) / len(minutes)), _duration(max(minutes))] if minutes else ["-", "-"]
        weekly = f"{len(minutes) / weeks:.1f}" if round(weeks, 1) >= 1 else "-"
        rows.append([_beyond(profile, name), str(len(minutes)), weekly, *lengths])
    return Table("Episodes of 15 minutes or more", [profile.unit, "Count", "A week", "Mean", "Longest"], rows)


def episode_list(profile: Profile) -> Table:
    episodes = sorted((each, name) for name in ("Low", "High") for each in profile.episodes[name])
    rows = [
        [_minute(each.start), name, _duration(each.minutes), number(profile, each.furthest)]
        for each, name in episodes
    ]
    return Table("Every episode", ["Start", "Kind", "Length", f"Furthest ({profile.unit})"], rows)


def _has_goals(profile: Profile) -> bool:
    return tuple(profile.levels[name] for name in LEVELS[1:-1]) == DEFAULT_LEVELS[profile.unit][1:-1]


def _bounds(profile: Profile) -> dict[str, str]:
    tick = 1 if profile.unit == "mg/dL" else 0.1
    urgent, low, high, very = (profile.levels[name] for name in LEVELS[1:-1])
    inner = {"Low": (urgent, low - tick), "In range": (low, high), "High": (high + tick, very)}
    outer = {name: _beyond(profile, name) for name in ("Very low", "Very high")}
    return outer | {name: " to ".join(number(profile, end) for end in ends) for name, ends in inner.items()}


def _beyond(profile: Profile, name: str) -> str:
    level = {"Very low": "urgent_low", "Low": "low", "High": "high", "Very high": "very_high"}[name]
    return f"{'under' if 'low' in level else 'over'} {number(profile, profile.levels[level])}"


def _duration(minutes: float) -> str:
    hours, rest = divmod(round(minutes), 60)
    return f"{hours} h {rest:02} min" if hours else f"{rest} min"


def _minute(time: np.datetime64) -> str:
    return str(time.astype("M8[m]")).replace("T", " ")
