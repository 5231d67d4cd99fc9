"""Drawing one panel, or the alerts, on matplotlib axes."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from driftline.numerics.jit import Array
from driftline.plotting.track import Description, Track

# From Okabe and Ito's palette, which survives colour blindness.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
COLOURS = {
    "reading": ("#444444", RED, PINK),
    "estimate": (BLUE, GREEN, PINK),
    "forecast": (ORANGE, PINK),
    "probability": (BLUE, ORANGE, GREEN, PINK, SKY, RED),
}
SEVERITIES = {"critical": "#8b0000", "warning": RED, "info": SKY}
LOG_RATIO = 5  # over a smaller range, a log scale only makes the ticks odd
OUTLIER_RANGES = 4


def draw_panel(axes: Axes, track: Track, panel: Description) -> None:
    drawn, legend = track.present(panel), dict[str, Any]()
    _scale(axes, track, panel, drawn)
    stacked = np.cumsum([track.values(series)[0] for series in drawn], axis=0)
    shares = panel["scale"] == "probability" and len(drawn) > 1 and not (abs(stacked[-1] - 1) > 1e-3).any()
    palettes = {role: itertools.cycle(colours) for role, colours in COLOURS.items()}
    for i, series in enumerate(drawn):
        x, colour = track.on_axis(track.positions(series)), next(palettes[series["role"]])
        mean, low, high = track.values(series)
        if series["role"] == "reading":
            handle = _dots(axes, x, low, high, colour)
        elif shares:
            x, floor, top = track.with_gaps(x, stacked[i] - mean, stacked[i])
            handle = axes.fill_between(x, floor, top, color=colour, alpha=0.7, lw=0, step="mid")
        else:
            handle = _line(axes, track, series, x, colour)
        legend[_label(series, legend)] = handle
    for level in panel["guides"]:
        axes.axhline(level, color="#555555", lw=0.8, ls=":")
    axes.set_ylabel(f"{panel['title']}\n({panel['unit']})" if panel["unit"] else panel["title"])
    axes.legend(legend.values(), legend, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, borderaxespad=0)


def draw_alerts(axes: Axes, track: Track) -> None:
    """A row for each type: a mark where it was raised, and a bar until it cleared."""
    raised = dict(
        sorted(track.alerts.items(), key=lambda pair: (list(SEVERITIES).index(pair[1].severity), pair[0]))
    )
    for row, episodes in enumerate(raised.values()):
        starts, ends = track.on_axis(np.minimum(episodes.spans, track.buckets.end[-1])).T
        colour = SEVERITIES[episodes.severity]
        axes.hlines(np.full(len(starts), row), starts, ends, color=colour, lw=5, alpha=0.45)
        axes.plot(starts, np.full(len(starts), row), "|", color=colour, ms=8, mew=1.5)
    axes.set_yticks(range(len(raised)), [f"{name} ({each.count:,})" for name, each in raised.items()])
    axes.set_ylim(len(raised) - 0.4, -0.6)
    axes.set_title("Alerts", loc="left", fontsize=9, pad=3)


def _scale(axes: Axes, track: Track, panel: Description, drawn: list[Description]) -> None:
    if panel["scale"] == "probability":
        axes.set(ylim=(-0.02, 1.02), yticks=[0, 0.5, 1])
        return
    values, edges = [np.array(panel["guides"], float)], list[Array]()
    for series in drawn:
        mean, low, high = track.values(series)
        if _banded(series):
            values, edges = [*values, mean], [*edges, low, high]
        else:
            values.append(np.r_[low, high] if track.buckets.width else mean)
    bottom, top = _limits(values, edges)
    if panel["scale"] == "log" and 0 < bottom * LOG_RATIO < top:
        axes.set(yscale="log", ylim=(bottom / 1.15, top * 1.15))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < 100 * bottom else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        margin = max(0.06 * (top - bottom), 1e-9 * abs(top)) if top > bottom else 0.05 * abs(top) or 1
        axes.set_ylim(bottom - margin, top + margin)


def _limits(values: list[Array], edges: list[Array]) -> tuple[float, float]:
    """Room for all the values but outliers, and for the edges of bands except where they are very wide."""
    kept = np.concatenate([_near(each, 0.02, OUTLIER_RANGES) for each in values])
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


def _line(axes: Axes, track: Track, series: Description, x: Array, colour: str) -> Any:
    x, y, low, high = track.with_gaps(x, *track.values(series))
    banded, front = _banded(series), series["role"] != "forecast"
    if track.buckets.width and not banded:
        x, y = x.repeat(2), np.column_stack([low, high]).ravel()  # so that no spike is averaged away
    (line,) = axes.plot(x, y, color=colour, lw=1.2 if banded and front else 0.8, zorder=5 if front else 3)
    alone = np.isfinite(y) & np.isnan(np.r_[np.nan, y[:-1]]) & np.isnan(np.r_[y[1:], np.nan])
    axes.plot(x[alone], y[alone], "_", color=colour)
    if not banded:
        return line
    alpha, layer = (0.25, 2) if front else (0.17, 1)
    return axes.fill_between(x, low, high, color=colour, lw=0, alpha=alpha, zorder=layer), line


def _banded(series: Description) -> bool:
    return bool(series["sd"] or series["low"])


def _dots(axes: Axes, x: Array, low: Array, high: Array, colour: str) -> Any:
    """Merged readings are a stroke from the lowest to the highest. One off the scale is an arrow."""
    count, merged = np.isfinite(low).sum(), high > low
    size = 7 if count < 60 else 4.5 if count < 400 else 2.5
    axes.vlines(
        x[merged], low[merged], high[merged], color=colour, lw=1, alpha=0.55, capstyle="round", zorder=2.5
    )
    single = np.isfinite(low) & ~merged
    axes.plot(x[single], low[single], ".", color=colour, ms=size, mew=0, alpha=0.8, zorder=4)
    bottom, top = axes.get_ylim()
    for beyond, edge, arrow in ((low < bottom, bottom, "v"), (high > top, top, "^")):
        if beyond.any():
            axes.plot(x[beyond], np.full(beyond.sum(), edge), arrow, color=colour, ms=5, clip_on=False)
    return Line2D([], [], color=colour, marker=".", ms=5, ls="")


def _label(series: Description, taken: dict[str, Any]) -> str:
    label, steps, seconds = series["column"], series["ahead_steps"], series["ahead_seconds"]
    if label in taken:
        label += f" {series['role']}"
    if seconds:
        units = (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1))
        unit, size = next((each for each in units if seconds >= 2 * each[1]), units[-1])
        label += f", from {seconds / size:.3g} {unit} before"
    elif steps:
        label += f", from {steps:,} step{'s' * (steps > 1)} before"
    return label + (f", {series.get('interval', 90):g}% band" if _banded(series) else "")
