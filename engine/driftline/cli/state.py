"""`driftline state`: look at a pipeline's stored keys, and move them."""

import base64
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from driftline.cli import options
from driftline.cli.daemon import ConfigFile
from driftline.cli.terminal import printable, writing
from driftline.errors import ConfigError, InputError, StateError

if TYPE_CHECKING:
    from driftline.runtime.config.plan import Plan
    from driftline.runtime.processing.task import Task

app = typer.Typer(
    no_args_is_help=True,
    help="List, show, export or import a pipeline's stored state.\n\n\b\n  driftline state list stocks.toml",
)
Name = Annotated[
    str | None, typer.Option("--pipeline", metavar="NAME", help="Needed if the config has several.")
]
LONGEST_SHOWN = 16  # numbers in an array; longer ones are summarised


def _plan(config: Path, name: str | None) -> "Plan":
    from driftline.runtime.config.plan import load_config
    from driftline.service.logs import configure_logging
    from driftline.settings import suggest

    plans = {plan.config.name: plan for plan in load_config(config).plans}
    configure_logging("error")
    if name is None and len(plans) > 1:
        raise ConfigError(f"name a --pipeline: {', '.join(plans)}")
    if name is not None and name not in plans:
        raise ConfigError(f"there is no pipeline {name!r}; {suggest(name, plans)}")
    return plans[name or next(iter(plans))]


def _visit(plan: "Plan", visit: Callable[[int, "Task"], None], salvage: bool = False) -> None:
    import asyncio

    async def each_partition() -> None:
        async for partition, task in plan.connector(plan).read_state(salvage):
            task.journal.migrate()  # a salvage has not done so yet
            visit(partition, task)

    asyncio.run(each_partition())


def _summary(partition: int, task: "Task", row: int) -> dict[str, Any]:
    from driftline.declare.stepping import NO_TIME
    from driftline.formats.times import format_time
    from driftline.runtime.alerts.alerter import SILENT

    table = task.pipeline.table
    time, latches = int(table.heads["time"][row]), zip(task.pipeline.rules, table.latches[row], strict=True)
    return {
        "key": table.keys[row],
        "partition": partition,
        "observations": int(table.heads["steps"][row]),
        "time": None if time == NO_TIME else format_time(time),
        "alerts": [name for name, latch in latches if latch["raised"]]
        + [SILENT] * bool(table.marks["silent_since"][row]),
    }


@app.command("list")
def list_keys(config: ConfigFile, pipeline: Name = None) -> None:
    """Print each key with its last time and open alerts. The daemon may be running.

    \b
      driftline state list stocks.toml
    """

    def visit(partition: int, task: "Task") -> None:
        for _, row in sorted(task.pipeline.table.rows.items()):
            summary = _summary(partition, task, row)
            words = " ".join(f"{name}={printable(value)}" for name, value in summary.items())
            print(words if sys.stdout.isatty() else json.dumps(summary))

    _visit(_plan(config, pipeline), visit)


@app.command()
def show(
    config: ConfigFile, key: Annotated[str, typer.Argument(metavar="KEY")], pipeline: Name = None
) -> None:
    """Print one key's state as JSON. The fields under `state` are the model's internals.

    \b
      driftline state show stocks.toml AAPL
    """
    found = []

    def visit(partition: int, task: "Task") -> None:
        table = task.pipeline.table
        if (row := table.rows.get(key)) is not None:
            own = {"params": table.parameters.get(row, {}), "held": len(table.held.get(row, ()))}
            found.append(_summary(partition, task, row) | own | {"state": _plain(table.states[row])})

    _visit(_plan(config, pipeline), visit)
    if not found:
        raise InputError(f"there is no key {key!r}; `driftline state list` prints them all")
    for each in found:
        print(json.dumps(each, indent=2))


def _plain(value: Any) -> Any:
    import numpy as np

    if value.dtype.names:
        if value.ndim:
            return [_plain(each) for each in value] if len(value) <= LONGEST_SHOWN else {"shape": value.shape}
        return {name: _plain(value[name]) for name in value.dtype.names}
    if value.size > LONGEST_SHOWN:
        return {
            "shape": value.shape,
            "mean": _plain(value.mean(axis=-1, dtype=float).ravel()[:LONGEST_SHOWN]),
        }
    return np.where(np.isfinite(value), value, np.array(None)).tolist()


@app.command()
def export(
    config: ConfigFile,
    output: options.Output = None,
    pipeline: Name = None,
    salvage: Annotated[
        bool,
        typer.Option("--salvage", help="Take each key's last good snapshot, with no replay and no checks."),
    ] = False,
) -> None:
    """Write every key's state as JSON Lines, for `state import`. The daemon may be running.

    \b
      driftline state export stocks.toml -o backup.jsonl
    """
    plan, counts = _plan(config, pipeline), []
    lines: list[bytes] = []

    def visit(partition: int, task: "Task") -> None:
        rows = list(task.pipeline.table.rows.values())
        for row, stored in zip(rows, task.journal.snapshots.save(rows, with_schema=True), strict=True):
            snapshot = base64.b64encode(stored).decode()
            lines.append(json.dumps(_summary(partition, task, row) | {"snapshot": snapshot}).encode() + b"\n")
        for name, error in task.journal.damaged.items():
            print(f"skipped {printable(name.decode(errors='replace'))}: {error}", file=sys.stderr)
        counts.append(len(task.pipeline.table))

    # All is read before anything is written, so a failure cannot leave half a backup over a whole one.
    _visit(plan, visit, salvage)
    with writing(output, str(config)) as file:
        file.writelines(lines)
    print(f"Exported {sum(counts):,} keys.", file=sys.stderr)


@app.command("import")
def import_keys(
    config: ConfigFile,
    file: Annotated[str, typer.Argument(metavar="FILE", help="From `state export`.")],
    pipeline: Name = None,
) -> None:
    """Add exported keys to a stopped pipeline, replacing any of the same name.

    \b
      driftline state import stocks.toml backup.jsonl
    """
    import asyncio

    from driftline.formats.files.text import TextSource
    from driftline.runtime.processing.pipeline import Pipeline
    from driftline.runtime.state.snapshots import Snapshot, Snapshots, unseal

    plan, snapshots = _plan(config, pipeline), {}
    trial = Snapshots(Pipeline(plan.model, plan.rules, threads=1))
    with TextSource(file) as source:
        for number, line in enumerate(source.lines(longest=-1), 1):
            if line.strip():
                try:
                    stored = base64.b64decode(json.loads(line)["snapshot"], validate=True)
                    snapshots[trial.checked([unseal(stored, Snapshot)])[0].key] = stored
                except (ValueError, KeyError, TypeError, RecursionError):
                    raise InputError(
                        f"{file}, line {number}: this is not from `state export`; nothing was imported"
                    ) from None
                except StateError as error:
                    raise StateError(f"{file}, line {number}: {error}; nothing was imported") from None
    if not snapshots:
        raise InputError(f"{file} holds no keys")
    asyncio.run(plan.connector(plan).import_state(snapshots))
    print(f"Imported {len(snapshots):,} keys.", file=sys.stderr)
