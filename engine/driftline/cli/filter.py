"""`driftline filter`."""

import contextlib
import itertools
import sys
from typing import Annotated, Any

import typer

from driftline.cli import options
from driftline.cli.terminal import Rejections, progress_bar, writing
from driftline.errors import ConfigError, InputError


def filter_file(
    model: options.ModelName,
    file: options.File,
    key: options.Key = None,
    time: options.Time = None,
    map: options.Map = None,
    wide: options.Wide = None,
    parameters: options.Set = None,
    params: options.Params = None,
    rule: Annotated[
        list[str] | None, typer.Option(metavar="TYPE.SETTING=VALUE", help="Change or add an alert rule.")
    ] = None,
    alerts: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write the alerts here, as JSON Lines.")
    ] = None,
    output: options.Output = None,
    reorder_window: Annotated[
        str, typer.Option(metavar="DURATION", help="Sort each key's rows within this.")
    ] = "0s",
    duplicates: Annotated[
        str, typer.Option(metavar="POLICY", help="accept or reject a repeated time.")
    ] = "accept",
    max_future: Annotated[
        str, typer.Option(metavar="DURATION", help="Refuse times further ahead of now.")
    ] = "1000y",
    timezone: options.Timezone = "UTC",
    time_unit: options.TimeUnit = "auto",
    threads: options.Threads = None,
) -> None:
    """Run a file through a model.

    Writes JSON Lines to a pipe or to -o, and a summary to a terminal. Bad rows are reported and skipped.

    \b
      driftline filter level nile.csv --map value=volume
      driftline filter volatility stocks.csv --wide price --alerts alerts.jsonl -o estimates.jsonl
    """
    from driftline.cli.summary import Summary
    from driftline.formats.decode import check_input_names
    from driftline.formats.read_ahead import ReadAhead
    from driftline.formats.tables import as_records, read_rows
    from driftline.formats.text import TextSource
    from driftline.models import model_class
    from driftline.runtime.alerts import resolve_rules
    from driftline.runtime.config import PipelineConfig, Plan
    from driftline.runtime.parameter_file import load_model
    from driftline.runtime.task import Task

    chosen, by_key = load_model(model_class(model), options.typed_pairs("--set", parameters), params)
    fields = options.fields_from(key, time, map, wide, timezone, time_unit)
    check_input_names(chosen, fields)
    policies = {"reorder_window": reorder_window, "duplicates": duplicates, "max_future": max_future}
    config = PipelineConfig.parse({"name": "filter", "model": model, "input": file} | policies)
    plan = Plan(config, chosen, resolve_rules(chosen, _rule_changes(rule), "--rule"), threads, by_key=by_key)
    task, summary = Task(plan, fields.after_renaming(), "json", "json"), Summary(chosen)
    sources = (file, str(params or ""))
    for_a_person = sys.stdout.isatty() and "-" not in (output, alerts)
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(TextSource(file))
        batches = iter(stack.enter_context(ReadAhead(read_rows(source, fields, chosen))))
        # Reading first means that a mistyped column cannot cost the user an existing output file.
        if (rows := next(batches, None)) is None:
            raise InputError(f"{source.name} has no rows")
        wanted = output is not None or not (for_a_person or alerts == "-")
        estimate_file = stack.enter_context(writing(output, *sources, alerts)) if wanted else None
        alert_file = stack.enter_context(writing(alerts, *sources)) if alerts else None
        progress, rejections = stack.enter_context(progress_bar()), Rejections(source.name)
        bar = progress.add_task("Loading kernels; the first run compiles them", total=None)
        task.pipeline.compile()
        progress.update(bar, description="Filtering", total=source.size or None)
        for batch in itertools.chain([rows], batches, [None]):
            outputs = task.process(as_records(batch)) if batch else task.end_of_input()
            for letter in outputs.dead_letters:
                rejections.add(letter.offset, letter.problem)
            for target, messages in ((estimate_file, outputs.estimates), (alert_file, outputs.alerts)):
                if target and messages.values:
                    target.write(b"\n".join(messages.values) + b"\n")
                    target.flush()
            for results in outputs.results:
                summary.add(results)
            progress.update(bar, completed=source.bytes_read)
    rejections.summarise()
    if not summary.observations:
        raise InputError(f"no row of {source.name} could be used")
    if for_a_person:
        summary.show()


def _rule_changes(items: list[str] | None) -> dict[str, dict[str, Any]]:
    changes: dict[str, dict[str, Any]] = {}
    for name, value in options.typed_pairs("--rule", items).items():
        alert_type, dot, setting = name.rpartition(".")
        if not dot:
            raise ConfigError(f"--rule takes TYPE.SETTING=VALUE, such as outlier.above=5, not {name!r}")
        changes.setdefault(alert_type, {})[setting] = value
    return changes
