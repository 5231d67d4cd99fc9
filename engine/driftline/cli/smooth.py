"""`driftline smooth`."""

import contextlib
import functools
import sys
from typing import TYPE_CHECKING

from driftline.cli import options
from driftline.cli.output import Plot, PlotKey, PlotSpan, Table, check_targets, picture_for, table_writer
from driftline.cli.reading import model_for, showing_progress
from driftline.cli.terminal import Rejections, console, printable, progress_bar
from driftline.errors import InputError

if TYPE_CHECKING:
    from driftline.formats.records import Fields
    from driftline.offline.smooth import Smoothed

SHOWN_KEYS = 5
SHOWN_ROWS = 9
BATCH_ROWS = 2**16


@options.with_file_flags
def smooth(
    model: options.ModelName,
    file: options.File,
    fields: "Fields",
    parameters: options.Set = None,
    params: options.Params = None,
    output: Table = None,
    plot: Plot = None,
    plot_key: PlotKey = None,
    plot_span: PlotSpan = None,
) -> None:
    """Estimate each state in hindsight, from all the readings of its key.

    Writes JSON Lines, key by key, to a pipe, and a sample to a terminal. A model that learns
    on line is smoothed at its final parameters.

    \b
      driftline smooth level nile.csv --map value=volume -o smoothed.csv --plot nile.png
    """
    from driftline.formats.files.text import TextSource
    from driftline.formats.wire.decode import check_input_names
    from driftline.formats.writers.messages import Layout
    from driftline.offline.series import read_series
    from driftline.offline.smooth import PASSES, check_smoothable, smooth_series

    chosen, by_key = model_for(file, fields, model, parameters, params)
    check_smoothable(chosen)
    check_input_names(chosen, fields)
    check_targets([output], plot, sources=[file, params])
    picture = picture_for(plot, chosen, plot_key, plot_span, fields.timezone)
    for_a_person = sys.stdout.isatty() and output != "-"
    shown, done = list["Smoothed"](), 0
    with contextlib.ExitStack() as stack:
        with TextSource(file) as source, showing_progress(source):
            rejections = Rejections(source.name)
            keys, target = read_series(source, fields, chosen, rejections.add), None
        progress = stack.enter_context(progress_bar())
        bar = progress.add_task("", total=None)
        if keys and (output or not for_a_person):
            target = stack.enter_context(table_writer(output, Layout()))
        progress.update(bar, description="Smoothing", total=PASSES * sum(len(k) for k in keys))
        for series in keys:
            own = series.model(chosen, by_key)
            if smoothed := smooth_series(
                own, series, rejections.add, functools.partial(progress.advance, bar)
            ):
                shown, done = [*shown, smoothed][:SHOWN_KEYS], done + 1
                if target:
                    for start in range(0, len(smoothed.series), BATCH_ROWS):
                        target.write(smoothed.rows(slice(start, start + BATCH_ROWS)))
                if picture:
                    picture.recording.add_smoothed(smoothed)
    rejections.summarise()
    if not done:
        raise InputError(f"no row of {source.name} could be used")
    _report_learning(model, shown, done)
    if for_a_person:
        _show(model, shown, done, output)
    if picture:
        picture.save(f"{model}, smoothed")


def _report_learning(model: str, shown: list["Smoothed"], keys: int) -> None:
    if shown[0].learned:
        print(f"{model} learns on line, so each key was smoothed at its final parameters:", file=sys.stderr)
        for each in shown:
            values = " ".join(f"{name}={value:.4g}" for name, value in each.learned.items())
            print(f"  {printable(each.series.key)}: {values}", file=sys.stderr)
        if keys > len(shown):
            print(f"  and {keys - len(shown):,} more, in the output", file=sys.stderr)


def _show(model: str, shown: list["Smoothed"], keys: int, output: str | None) -> None:
    import numpy as np
    from rich import box
    from rich.table import Table

    names = ["key", "time", *(name for name in shown[0].columns if name not in shown[0].learned)]
    table, out = Table(*names, box=box.SIMPLE), console()
    for each in shown:
        sample = np.linspace(0, len(each.series) - 1, max(SHOWN_ROWS // len(shown), 3))
        for row in each.rows(np.unique(sample.round().astype(int))):
            table.add_row(*(printable(row[name]) for name in names))
    out.print(f"{model}: smoothed {keys:,} key{'s' * (keys > 1)}; a sample of the rows", style="bold")
    out.print(table)
    if not output:
        out.print("For every estimate, add -o FILE.csv. For a picture, add --plot FILE.png.", style="dim")
