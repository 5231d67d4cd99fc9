"""A recording as a PNG, an SVG or a page of HTML."""

import contextlib
import html
import io
import warnings
from collections.abc import Iterator
from datetime import tzinfo
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import dates, font_manager
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from driftline.formats.times import EARLIEST, LATEST
from driftline.plotting.panels import SEVERITIES, draw_alerts, draw_panel
from driftline.plotting.recording import Recording
from driftline.plotting.track import DAY, Description, Track

WIDTH, DPI = 10, 110
LONGEST_KEY = 60
NOT_MEDICAL = "This is not a medical device. Do not use it for treatment decisions."
MARKED_ALERTS = 15  # up to this many warnings are also marked across the panels
NO_METADATA = {"png": {"Software": None}, "svg": dict.fromkeys(("Date", "Creator", "Format", "Type"))}
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # a key may hold $
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "grid.color": "#eeeeee",
    "legend.frameon": False,
    "legend.borderpad": 0.2,
    "svg.fonttype": "none",
    "svg.hashsalt": "driftline",  # the same run gives the same file
}
PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ margin: 1rem auto; max-width: 80rem; background: white }}
svg {{ width: 100%; height: auto }}
{css}</style>
{body}</html>
"""


@contextlib.contextmanager
def our_style() -> Iterator[None]:
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a browser has fonts of its own
        yield


def render(recording: Recording, format: str, title: str, note: str = "", clock: str = "") -> bytes:
    """`format` is png, svg or html. `clock` names the times, if their zone's name would not."""
    file = io.BytesIO()
    with our_style():
        figure = draw(recording, title, note, format == "png", clock)
        if format == "html":
            return PAGE.format(title=html.escape(title), css="", body=as_svg(figure)).encode()
        figure.savefig(file, format=format, dpi=DPI, metadata=NO_METADATA[format])
    return file.getvalue()


def as_svg(figure: Figure) -> str:
    """The element alone, for a page of HTML."""
    file = io.StringIO()
    figure.savefig(file, format="svg", metadata=NO_METADATA["svg"])
    return file.getvalue()[file.getvalue().index("<svg") :]


def draw(recording: Recording, title: str, note: str = "", own_font: bool = True, clock: str = "") -> Figure:
    """The keys one above another, each with its panels on a shared time axis."""
    tracks = recording.chosen()
    note = f"{NOT_MEDICAL} {note}".strip() if recording.model.area == "Health" else note
    heights = [sum(_heights(track)) + 0.8 for track in tracks.values()]
    figure = Figure(figsize=(WIDTH, sum(heights) + 0.2 * bool(note)), layout="constrained")
    parts = figure.subfigures(len(tracks), squeeze=False, height_ratios=heights)
    for part, (key, track) in zip(parts.flat, tracks.items(), strict=True):
        named = (
            title if key == "default" and recording.key_count == 1 else f"{title}: {legible(key, own_font)}"
        )
        part.suptitle(named, x=0.01, ha="left", fontsize=11, fontweight="bold")
        _draw_key(part, track, recording.span.zone, clock)
    if note:
        figure.supxlabel(note, x=0.01, ha="left", fontsize=9, color="#555555")
    return figure


def _panels(track: Track) -> list[Description]:
    return [panel for panel in track.panels if track.present(panel)]


def _heights(track: Track) -> list[float]:
    """In inches. The first panel with an estimate gets the most."""
    panels, types = _panels(track), len(track.alerts)
    main = next((p for p in panels if any(each["role"] == "estimate" for each in p["series"])), None)
    heights = [2.6 if p is main else 0.95 if p["scale"] == "probability" else 1.4 for p in panels]
    return (heights or [1.0]) + [0.12 + 0.2 * types] * bool(types)


def _draw_key(part: SubFigure, track: Track, zone: tzinfo, clock: str) -> None:
    panels, heights = _panels(track), _heights(track)
    column = part.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    _time_axis(column[-1], track, zone, clock)
    raised = [(start, each.severity) for each in track.alerts.values() for start, _ in each.spans]
    serious = [(start, severity) for start, severity in raised if severity != "info"]
    for axes, panel in zip(column, panels, strict=False):
        draw_panel(axes, track, panel)
        for start, severity in serious if len(serious) <= MARKED_ALERTS else ():
            axes.axvline(track.on_axis(start), color=SEVERITIES[severity], lw=0.7, alpha=0.5, zorder=0.9)
    if not panels:
        column[0].set(yticks=[], title="No readings and no estimates")
    if raised:
        draw_alerts(column[-1], track)
    part.align_ylabels(column[: len(panels)])


def _time_axis(axes: Any, track: Track, zone: tzinfo, clock: str) -> None:
    start, end = track.buckets.start[0], track.buckets.end[-1]
    furthest = max((track.positions(s)[-1] for p in track.panels for s in p["series"]), default=end)
    end = min(max(furthest, end), end + (end - start) / 2)
    margin = 0.01 * (end - start) or (60e6 if track.timed else 1)
    if track.timed:
        # matplotlib's ticks run a little past the limits, and must stay within the years 1 to 9999.
        start = min(max(start - margin, EARLIEST + DAY), LATEST - 2 * DAY)
        end = max(min(end + margin, LATEST - DAY), start + 1000)
        locator = dates.AutoDateLocator(zone, minticks=4, maxticks=11)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone, show_offset=False))
        first = dates.num2date(np.clip(track.buckets.start[0], start, end) / DAY, zone)
        hour = f" {first:%H:%M}" * bool(end - start < 30 * DAY)
        whose = f" ({clock or zone})" * bool(hour or clock)
        axes.set(xlim=(start / DAY, end / DAY), xlabel=f"time, from {first.date()}{hour}{whose}")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.set(xlim=(start - margin, end + margin), xlabel="step")


def legible(key: str, own_font: bool) -> str:
    """With an escape for each character that would not show."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties(weight="bold")))
    shown = "".join(
        each if each.isprintable() and (not own_font or font.get_char_index(ord(each))) else ascii(each)[1:-1]
        for each in key
    )
    return shown if len(shown) <= LONGEST_KEY else f"{shown[: LONGEST_KEY // 2]}…{shown[-LONGEST_KEY // 2 :]}"
