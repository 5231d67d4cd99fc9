"""`driftline filter`."""

import contextlib
import itertools
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from driftline.cli import options
from driftline.cli.output import Plot, PlotKey, PlotSpan, Table, check_targets, picture_for, table_writer
from driftline.cli.reading import model_for, showing_progress
from driftline.cli.terminal import Rejections, progress_bar
from driftline.errors import ConfigError, InputError

if TYPE_CHECKING:
    from driftline.formats.records import Fields


@options.with_file_flags
def filter_file(
    model: options.ModelName,
    file: options.File,
    fields: "Fields",
    parameters: options.Set = None,
    params: options.Params = None,
    rule: Annotated[
        list[str] | None, typer.Option(metavar="TYPE.SETTING=VALUE", help="Change or add an alert rule.")
    ] = None,
    alerts: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write the alerts to a .jsonl, .csv or .parquet file.")
    ] = None,
    output: Table = None,
    plot: Plot = None,
    plot_key: PlotKey = None,
    plot_span: PlotSpan = None,
    reorder_window: Annotated[
        str, typer.Option(metavar="DURATION", help="Sort each key's rows within this.")
    ] = "0s",
    duplicates: Annotated[
        str, typer.Option(metavar="POLICY", help="accept or reject a repeated time.")
    ] = "accept",
    max_future: Annotated[
        str, typer.Option(metavar="DURATION", help="Refuse times further ahead of now.")
    ] = "1000y",
    threads: options.Threads = None,
) -> None:
    """Run a file through a model.

    Writes JSON Lines to a pipe, and a summary to a terminal. Bad rows are reported and skipped.

    \b
      driftline filter level nile.csv --map value=volume --plot nile.png
      driftline filter volatility stocks.csv --wide price --alerts alerts.csv -o estimates.parquet
    """
    from driftline.cli.summary import Summary
    from driftline.formats.files.read_ahead import ReadAhead
    from driftline.formats.files.tables import as_records, read_rows
    from driftline.formats.files.text import TextSource
    from driftline.formats.wire.decode import check_input_names
    from driftline.formats.writers.messages import alert_layout, estimate_layout
    from driftline.runtime.alerts.alerter import resolve_rules
    from driftline.runtime.config.plan import PipelineConfig, Plan
    from driftline.runtime.processing.task import Task

    chosen, by_key = model_for(file, fields, model, parameters, params)
    check_input_names(chosen, fields)
    policies = {"reorder_window": reorder_window, "duplicates": duplicates, "max_future": max_future}
    config = PipelineConfig.parse({"name": "filter", "model": model, "input": file} | policies)
    plan = Plan(config, chosen, resolve_rules(chosen, _rule_changes(rule), "--rule"), threads, by_key=by_key)
    task, summary = Task(plan, fields.after_renaming(), "json", None), Summary(chosen)
    check_targets([output, alerts], plot, sources=[file, params])
    picture = picture_for(plot, chosen, plot_key, plot_span, fields.timezone)
    for_a_person = sys.stdout.isatty() and "-" not in (output, alerts)
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(TextSource(file))
        batches = iter(stack.enter_context(ReadAhead(read_rows(source, fields, chosen))))
        # Reading first means that a mistyped column cannot cost the user an existing output file.
        with showing_progress(source):
            rows = next(batches, None)
        if rows is None:
            raise InputError(f"{source.name} has no rows")
        wanted = output is not None or not (for_a_person or alerts == "-")
        estimates_to = stack.enter_context(table_writer(output, estimate_layout(chosen))) if wanted else None
        alerts_to = (
            stack.enter_context(table_writer(alerts, alert_layout(chosen, plan.rules))) if alerts else None
        )
        progress, rejections = stack.enter_context(progress_bar()), Rejections(source.name)
        bar = progress.add_task("Loading kernels", total=None)
        task.pipeline.compile()
        progress.update(bar, description="Filtering", total=source.size or None)
        for batch in itertools.chain([rows], batches, [None]):
            outputs = task.process(as_records(batch)) if batch else task.end_of_input()
            for letter in sorted(outputs.dead_letters, key=lambda letter: letter.offset):
                rejections.add(letter.offset, letter.problem)
            for results in outputs.results:
                summary.add(results)
                if estimates_to:
                    estimates_to.write(results.estimates.messages())
                if picture:
                    picture.recording.add_filtered(results)
            if alerts_to:
                alerts_to.write(outputs.alert_maps)
            progress.update(bar, completed=source.bytes_read)
    rejections.summarise()
    if not summary.observations:
        raise InputError(f"no row of {source.name} could be used")
    summary.warn_of_short_span()
    if for_a_person:
        summary.show()
    if picture:
        picture.save(model)


def _rule_changes(items: list[str] | None) -> dict[str, dict[str, Any]]:
    changes: dict[str, dict[str, Any]] = {}
    for name, value in options.typed_pairs("--rule", items).items():
        alert_type, dot, setting = name.rpartition(".")
        if not dot:
            raise ConfigError(f"--rule takes TYPE.SETTING=VALUE, such as outlier.above=5, not {name!r}")
        changes.setdefault(alert_type, {})[setting] = value
    return changes
