"""`driftline filter`."""

import contextlib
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
    rule: Annotated[
        list[str] | None, typer.Option(metavar="TYPE.SETTING=VALUE", help="Change or add an alert rule.")
    ] = None,
    alerts: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write the alerts here, as JSON Lines.")
    ] = None,
    output: options.Output = None,
    timezone: options.Timezone = "UTC",
    time_unit: options.TimeUnit = "auto",
    threads: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="Default: one per core.")
    ] = None,
) -> None:
    """Run a file through a model.

    Writes JSON Lines to a pipe or to -o, and a summary to a terminal. Bad rows are reported and skipped.

    \b
      driftline filter level nile.csv --map value=volume
      driftline filter volatility stocks.csv --wide price --alerts alerts.jsonl -o estimates.jsonl
    """
    from driftline.cli.summary import Summary
    from driftline.formats.decode import Decoder, check_input_names
    from driftline.formats.encode import json_lines
    from driftline.formats.read_ahead import ReadAhead
    from driftline.formats.tables import as_records, read_rows
    from driftline.formats.text import TextSource
    from driftline.models import create_model
    from driftline.runtime.alerts import resolve_rules
    from driftline.runtime.pipeline import Pipeline

    chosen = create_model(model, options.typed_pairs("--set", parameters))
    fields = options.fields_from(key, time, map, wide, timezone, time_unit)
    check_input_names(chosen, fields)
    pipeline = Pipeline(chosen, resolve_rules(chosen, _rule_changes(rule), "--rule"), threads)
    decoder, summary = Decoder(chosen, fields.after_renaming()), Summary(chosen)
    for_a_person = sys.stdout.isatty() and "-" not in (output, alerts)
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(TextSource(file))
        batches = iter(stack.enter_context(ReadAhead(read_rows(source, fields, chosen))))
        # Reading first means that a mistyped column cannot cost the user an existing output file.
        if (rows := next(batches, None)) is None:
            raise InputError(f"{source.name} has no rows")
        wanted = output is not None or not (for_a_person or alerts == "-")
        estimate_file = stack.enter_context(writing(output, file, alerts)) if wanted else None
        alert_file = stack.enter_context(writing(alerts, file)) if alerts else None
        progress, rejections = stack.enter_context(progress_bar()), Rejections(source.name)
        bar = progress.add_task("Loading kernels; the first run compiles them", total=None)
        pipeline.compile()
        progress.update(bar, description="Filtering", total=source.size or None)
        while rows:
            records = as_records(rows)
            observations, problems = decoder.decode(records)
            results = pipeline.advance(observations)
            for i, problem in sorted((problems | results.problems).items()):
                rejections.add(records.offsets[i], problem)
            for target, messages in (
                (estimate_file, results.estimates.messages),
                (alert_file, results.alerts.copy),
            ):
                if target:
                    target.write(json_lines(messages()))
                    target.flush()
            summary.add(results)
            progress.update(bar, completed=source.bytes_read)
            rows = next(batches, None)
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
