"""`driftline smooth`."""

import sys
from contextlib import nullcontext

from driftline.cli import options

SHOWN_KEYS = 5
BATCH_ROWS = 2**16


@options.reads_a_file
def smooth(
    model: options.ModelName,
    source: options.Source,
    parameters: options.Set = None,
    params: options.Params = None,
    output: options.Table = None,
    plot: options.Plot = None,
    plot_key: options.PlotKey = None,
    plot_span: options.PlotSpan = None,
) -> None:
    """Estimate each state in hindsight, from all the readings of its key.

    Writes JSON Lines, key by key, to a pipe, and a sample to a terminal. A model that learns
    on line is smoothed at its final parameters.

    \b
      driftline smooth level nile.csv --map value=volume -o smoothed.csv --plot nile.png
    """
    import numpy as np

    from driftline.cli import reports
    from driftline.cli.output import check_targets, recording_for, save_picture, table_writer
    from driftline.formats.writers.messages import Layout
    from driftline.offline.smooth import PASSES, Smoothed, check_smoothable, smooth_series
    from driftline.plotting.recording import Recording

    chosen, by_key = source.model(model, parameters, params)
    check_smoothable(chosen)
    check_targets([output], plot, source.path, params)
    recording = recording_for(plot, chosen, plot_key, plot_span, source.fields.timezone, Recording)
    for_a_person = sys.stdout.isatty() and output != "-"
    keys, shown, done = source.series(chosen), list[Smoothed](), 0
    with (
        source.progress("Smoothing", PASSES * sum(map(len, keys))) as progress,
        table_writer(output, Layout()) if keys and (output or not for_a_person) else nullcontext() as target,
    ):
        attempts = (smooth_series(each.model(chosen, by_key), each, source.reject, progress) for each in keys)
        for smoothed in filter(None, attempts):
            shown, done = [*shown, smoothed][:SHOWN_KEYS], done + 1
            for start in range(0, len(smoothed.series), BATCH_ROWS):
                steps = np.arange(start, min(start + BATCH_ROWS, len(smoothed.series)))
                estimates = smoothed.estimates(steps)
                if target:
                    target.write(estimates.messages())
                if recording:
                    recording.add(estimates, smoothed.series.values[steps])
    source.finish(done > 0)
    reports.show_learned(model, shown, done)
    if for_a_person:
        reports.show_smoothed(model, shown, done, hint=not output)
    if plot and recording:
        save_picture(plot, recording, f"{model}, smoothed", source.clock(chosen))
