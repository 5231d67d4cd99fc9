"""`driftline forecast`."""

import contextlib
import itertools
import sys
from typing import TYPE_CHECKING, Annotated

from driftline.cli import options
from driftline.cli.options import flag
from driftline.errors import ConfigError

if TYPE_CHECKING:
    from driftline.declare import Model
    from driftline.offline.series import Series
    from driftline.plotting.fans import Fans
    from driftline.runtime.processing.pipeline import Pipeline

BATCH_ROWS = 2**14
HOW_TO_GIVE = "give --future FILE, or end the file with rows that have them and no reading"


@options.reads_a_file
def forecast(
    model: options.ModelName,
    source: options.Source,
    horizon: Annotated[int, flag("STEPS", "How many steps to look ahead.")],
    interval: Annotated[float, flag("PERCENT", "The probability between `lo` and `hi`.")] = 95,
    future: Annotated[str | None, flag("FILE", "The covariates at the times to forecast.")] = None,
    parameters: options.Set = None,
    params: options.Params = None,
    output: options.Table = None,
    plot: options.Plot = None,
    plot_key: options.PlotKey = None,
    plot_span: options.PlotSpan = None,
    threads: options.Threads = None,
) -> None:
    """Forecast each key's next steps, from the end of a file.

    Writes key, time, forecast, lo and hi: as JSON Lines to a pipe, and a sample to a terminal.
    The times follow `step`, or else the key's own spacing and calendar.

    \b
      driftline forecast level nile.csv --map value=volume --horizon 10 -o ahead.csv --plot ahead.png
    """
    from driftline.cli.output import check_targets, recording_for, save_picture, table_writer
    from driftline.cli.path_report import PathReport
    from driftline.formats.writers.messages import Layout
    from driftline.offline import forecast as offline
    from driftline.plotting.fans import Fans
    from driftline.runtime.forecasting.paths import check_horizon, half_width
    from driftline.runtime.processing.pipeline import Pipeline

    chosen, by_key = source.model(model, parameters, params)
    check_horizon(horizon)
    pipeline = Pipeline(chosen, {}, threads, by_key=by_key, timezone=source.fields.timezone)
    forecaster = pipeline.forecaster(half_width(interval))
    check_targets([output], plot, source.path, params, future)
    fans = recording_for(plot, chosen, plot_key, plot_span, source.fields.timezone, Fans)
    given = _read_future(future, source, chosen) if future else []
    parts = [offline.split_off_future(chosen, each) for each in source.series(chosen)]
    histories = [history for history, _ in parts if len(history)]
    _absorb(pipeline, histories, source, fans)
    ahead = offline.Future(chosen, given or [rows for _, rows in parts if len(rows)], HOW_TO_GIVE)
    report = PathReport(chosen, horizon, interval)
    origins = (pipeline.origin(each.key) for each in histories)
    paths = offline.paths_of(forecaster, origins, horizon, ahead, report.skipped)
    # Before any file is emptied.
    if (first := next(paths, None)) is None:
        raise offline.none_forecast(report.skipped)
    for_a_person = sys.stdout.isatty() and output != "-"
    layout = Layout(offline.path_columns(chosen), text=("key", "target"))
    with (
        source.progress("Forecasting", len(histories)) as progress,
        table_writer(output, layout) if output or not for_a_person else contextlib.nullcontext() as table,
    ):
        for path in itertools.chain([first], paths):
            report.add(path)
            if table:
                table.write(offline.path_rows(chosen, path))
            if fans:
                fans.add_path(path, interval)
            progress(1)
    report.show_notes()
    if for_a_person:
        report.show_sample(hint=not output)
    if plot and fans:
        save_picture(plot, fans, f"{model}, forecast", source.clock(chosen))


def _read_future(path: str, source: options.Source, model: "Model") -> list["Series"]:
    from driftline.cli.reading import InputFile
    from driftline.offline.forecast import future_fields

    if not model.covariate_columns:
        raise ConfigError(f"--future gives covariates, and {model.name} has none; see its `covariates`")
    file = InputFile(path, future_fields(model, source.fields))
    series = file.series(model)
    file.finish(bool(series))
    return series


def _absorb(
    pipeline: "Pipeline", histories: list["Series"], source: options.Source, fans: "Fans | None"
) -> None:
    import numpy as np

    from driftline.formats.records import Observations

    if not histories:
        source.finish(any_used=False)
    keys = [each.key for each in histories for _ in range(len(each))]
    times, values, lines = (
        np.concatenate([getattr(each, name) for each in histories]) for name in ("times", "values", "index")
    )
    with source.progress("Filtering", len(keys)) as progress:
        for start in range(0, len(keys), BATCH_ROWS):
            part = slice(start, start + BATCH_ROWS)
            results = pipeline.advance(Observations(keys[part], times[part], values[part], lines[part]))
            for line, problem in results.problems.items():
                source.reject(line, problem)
            if fans:
                fans.add(results.estimates, results.readings)
            progress(len(lines[part]))
    source.finish()
