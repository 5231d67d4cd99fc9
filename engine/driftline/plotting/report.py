"""A glucose report as one self-contained page of HTML, or as an A4 sheet for each person."""

import io
import re
from collections.abc import Sequence
from html import escape

from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure, FigureBase

from driftline.formats.columns import DEFAULT_KEY
from driftline.offline.glucose_profile import Profile
from driftline.plotting import report_charts as charts
from driftline.plotting import report_text as text
from driftline.plotting.figure import DPI, NO_METADATA, NOT_MEDICAL, PAGE, as_svg, legible, our_style

A4 = (8.27, 11.69)  # inches
WEEKS_ON_A_SHEET, WEEKS_ON_A_PAGE = 2, 13
PROFILE_TITLE = "Ambulatory glucose profile"
CSS = """body { padding: 0 1rem; max-width: 60rem; font-family: sans-serif }
table { border-collapse: collapse }
th, td { padding: 0.25rem 1.5rem 0.25rem 0; border-bottom: 1px solid #ddd; text-align: left }
h1 { overflow-wrap: anywhere }
summary { margin: 1rem 0 }
section + section { break-before: page; margin-top: 4rem }
"""


def render(profiles: Sequence[Profile], format: str, clock: str) -> bytes:
    """`format` is html, pdf or png. `clock` says what the times are."""
    file = io.BytesIO()
    with our_style():
        if format == "html":
            sections = "\n".join(_section(each, clock) for each in profiles)
            return PAGE.format(title=text.TITLE, css=CSS, body=sections).encode()
        if format == "pdf":
            with PdfPages(file, metadata={"Title": text.TITLE, "CreationDate": None}) as pages:
                for profile in profiles:
                    _draw_sheet(figure := Figure(figsize=A4), profile, clock)
                    pages.savefig(figure)
        else:
            figure = Figure(figsize=(A4[0], A4[1] * len(profiles)))
            for part, profile in zip(
                figure.subfigures(len(profiles), squeeze=False).flat, profiles, strict=True
            ):
                _draw_sheet(part, profile, clock)
            figure.savefig(file, format="png", dpi=DPI, metadata=NO_METADATA["png"])
    return file.getvalue()


def _title(profile: Profile, own_font: bool) -> str:
    return text.TITLE if profile.key == DEFAULT_KEY else f"{text.TITLE}: {legible(profile.key, own_font)}"


def _daily_title(profile: Profile, most: int, clock: str) -> str:
    which = f", the last {most} weeks with readings" if len(charts.weeks_of(profile)) > most else ""
    return f"Daily traces{which} ({clock})"


def _section(profile: Profile, clock: str) -> str:
    weeks = charts.weeks_of(profile)[-WEEKS_ON_A_PAGE:]
    bar, day, days = (Figure((9, tall), layout="constrained") for tall in (0.8, 4, 1.25 * len(weeks)))
    charts.draw_ranges(bar.subplots(), profile)
    charts.draw_percentiles(day.subplots(), profile, clock)
    for axes, first in zip(days.subplots(len(weeks), squeeze=False).flat, weeks, strict=True):
        charts.draw_week(axes, profile, first)
    summary, ranges, counts, episodes = (
        table(profile) for table in (text.summary, text.ranges, text.episode_counts, text.episode_list)
    )
    parts = [
        _tag("h1", _title(profile, own_font=False)),
        _tag("p", text.period(profile, clock)),
        f"<p>{_tag('strong', NOT_MEDICAL)}</p>",
        *(_tag("p", note) for note in text.notes(profile)),
        _tag("h2", summary.title) + _html_table(summary),
        _tag("h2", ranges.title) + _inline(bar) + _html_table(ranges),
        _tag("h2", PROFILE_TITLE) + _inline(day),
        _tag("h2", counts.title) + _html_table(counts),
        f"<details>{_tag('summary', episodes.title)}{_html_table(episodes)}</details>" * bool(episodes.rows),
        _tag("h2", _daily_title(profile, WEEKS_ON_A_PAGE, clock)) + _inline(days),
    ]
    return "<section>\n" + "\n".join(parts) + "\n</section>"


def _tag(name: str, content: str) -> str:
    return f"<{name}>{escape(content, quote=False)}</{name}>"


def _inline(figure: Figure) -> str:
    """Without the ids of its groups, which each figure on a page would repeat."""
    return re.sub(r'<g id="[^"]*"', "<g", as_svg(figure))


def _html_table(table: text.Table) -> str:
    rows = [("th", table.headings), *(("td", row) for row in table.rows)]
    lines = (f"<tr>{''.join(_tag(kind, cell) for cell in row)}</tr>\n" for kind, row in rows if row)
    return f"<table>\n{''.join(lines)}</table>"


def _draw_sheet(sheet: FigureBase, profile: Profile, clock: str) -> None:
    """Places are shares of the sheet, from its bottom left."""

    def place(top: float, height: float, title: str = "", left: float = 0.09, right: float = 0.95) -> Axes:
        sheet.text(left, top, title, fontsize=10, weight="bold")
        return sheet.add_axes((left, top - height - 0.024, right - left, height))

    sheet.text(0.09, 0.96, _title(profile, own_font=True), fontsize=13, weight="bold")
    sheet.text(0.09, 0.942, text.period(profile, clock))
    sheet.text(0.09, 0.926, NOT_MEDICAL, weight="bold")
    summary, counts, ranges = text.summary(profile), text.episode_counts(profile), text.ranges(profile)
    _draw_table(place(0.895, 0.08, summary.title, right=0.48), summary, [0, 0.75])
    _draw_table(place(0.895, 0.08, counts.title, left=0.52), counts, [0, 0.22, 0.37, 0.54, 0.78])
    _draw_table(place(0.76, 0.08, ranges.title), ranges, [0, 0.15, 0.32, 0.45, 0.64])
    charts.draw_ranges(place(0.665, 0.025), profile)
    charts.draw_percentiles(place(0.572, 0.205, PROFILE_TITLE), profile, clock)
    for row, first in enumerate(charts.weeks_of(profile)[-WEEKS_ON_A_SHEET:]):
        title = "" if row else _daily_title(profile, WEEKS_ON_A_SHEET, clock)
        charts.draw_week(place(0.28 - 0.092 * row, 0.07, title), profile, first)
    sheet.text(0.09, 0.078, "\n".join(text.notes(profile)), va="top", fontsize=8)


def _draw_table(axes: Axes, table: text.Table, columns: Sequence[float]) -> None:
    axes.set_axis_off()
    for line, row in enumerate(filter(None, [table.headings, *table.rows])):
        for x, cell in zip(columns, row, strict=False):
            colour = "#666666" if row is table.headings else "black"
            axes.text(x, 1.05 - 0.2 * line, cell, fontsize=8, color=colour)
