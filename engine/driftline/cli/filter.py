"""`driftline filter`."""

import contextlib
import itertools
import sys
from typing import Annotated, Any

from driftline.cli import options
from driftline.cli.options import flag
from driftline.errors import ConfigError, InputError


@options.reads_a_file
def filter_file(
    model: options.ModelName,
    source: options.Source,
    parameters: options.Set = None,
    params: options.Params = None,
    rule: Annotated[list[str] | None, flag("TYPE.SETTING=VALUE", "Change or add an alert rule.")] = None,
    alerts: Annotated[
        str | None, flag("FILE", "Write the alerts to a .jsonl, .csv or .parquet file.")
    ] = None,
    output: options.Table = None,
    plot: options.Plot = None,
    plot_key: options.PlotKey = None,
    plot_span: options.PlotSpan = None,
    reorder_window: Annotated[str, flag("DURATION", "Sort each key's rows within this.")] = "0s",
    duplicates: Annotated[str, flag("POLICY", "accept or reject a repeated time.")] = "accept",
    max_future: Annotated[str, flag("DURATION", "Refuse times further ahead of now.")] = "1000y",
    threads: options.Threads = None,
) -> None:
    """Run a file through a model.

    Writes JSON Lines to a pipe, and a summary to a terminal. Bad rows are reported and skipped.

    \b
      driftline filter level nile.csv --map value=volume --plot nile.png
      driftline filter volatility stocks.csv --wide price --alerts alerts.csv -o estimates.parquet
    """
    from driftline.cli.output import check_targets, recording_for, save_picture, table_writer
    from driftline.cli.reports import Summary
    from driftline.formats.files.read_ahead import ReadAhead
    from driftline.formats.files.reader import as_records, read_rows
    from driftline.formats.wire.decode import check_input_names
    from driftline.formats.writers.messages import alert_layout, estimate_layout
    from driftline.plotting.recording import Recording
    from driftline.runtime.alerts.alerter import resolve_rules
    from driftline.runtime.config.plan import PipelineConfig, Plan
    from driftline.runtime.processing.task import Task

    chosen, by_key = source.model(model, parameters, params)
    check_input_names(chosen, source.fields)
    policies = {"reorder_window": reorder_window, "duplicates": duplicates, "max_future": max_future}
    config = PipelineConfig.parse({"name": "filter", "model": model, "input": source.path} | policies)
    plan = Plan(config, chosen, resolve_rules(chosen, _rule_changes(rule), "--rule"), threads, by_key=by_key)
    task, summary = Task(plan, source.fields.after_renaming(), "json", None), Summary(chosen)
    check_targets([output, alerts], plot, source.path, params)
    recording = recording_for(plot, chosen, plot_key, plot_span, source.fields.timezone, Recording)
    for_a_person = sys.stdout.isatty() and "-" not in (output, alerts)
    with source.opened() as (text, update_bar), contextlib.ExitStack() as stack:
        batches = iter(stack.enter_context(ReadAhead(read_rows(text, source.fields, chosen))))
        # Reading first means that a mistyped column cannot cost the user an existing output file.
        if (first := next(batches, None)) is None:
            raise InputError(f"{source.name} has no rows")
        estimates_to = alerts_to = None
        if output is not None or not (for_a_person or alerts == "-"):
            estimates_to = stack.enter_context(table_writer(output, estimate_layout(chosen)))
        if alerts:
            alerts_to = stack.enter_context(table_writer(alerts, alert_layout(chosen, plan.rules)))
        update_bar(description="Loading kernels")
        task.pipeline.compile()
        update_bar(description="Filtering")
        for batch in itertools.chain([first], batches, [None]):
            outputs = task.process(as_records(batch)) if batch else task.end_of_input()
            for letter in sorted(outputs.dead_letters, key=lambda letter: letter.offset):
                source.reject(letter.offset, letter.problem)
            for results in outputs.results:
                summary.add(results)
                if estimates_to:
                    estimates_to.write(results.estimates.messages())
                if recording:
                    recording.add(results.estimates, results.readings, results.alerts)
            if alerts_to:
                alerts_to.write(outputs.alert_maps)
    source.finish(summary.observations > 0)
    summary.warn_of_short_span()
    if for_a_person:
        summary.show()
    if plot and recording:
        save_picture(plot, recording, model, source.clock(chosen))


def _rule_changes(items: list[str] | None) -> dict[str, dict[str, Any]]:
    changes: dict[str, dict[str, Any]] = {}
    for name, value in options.typed_pairs("--rule", items).items():
        alert_type, dot, setting = name.rpartition(".")
        if not dot:
            raise ConfigError(f"--rule takes TYPE.SETTING=VALUE, such as outlier.above=5, not {name!r}")
        changes.setdefault(alert_type, {})[setting] = value
    return changes
