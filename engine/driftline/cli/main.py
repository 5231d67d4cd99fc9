"""The list of commands, and what errors look like."""

import os
import sys
from typing import Annotated

import typer

from driftline.cli import compare, compile, daemon, demo, filter, fit, kafka, models, simulate, smooth, state
from driftline.errors import ConfigError, DriftlineError

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command()(daemon.run)
app.command()(daemon.check)
app.command("compile")(compile.compile_kernels)
app.command("filter")(filter.filter_file)
app.command("fit")(fit.fit_file)
app.command()(smooth.smooth)
app.command()(compare.compare)
app.command()(models.models)
app.command()(simulate.simulate)
app.add_typer(state.app, name="state")
app.command()(kafka.produce)
app.command()(kafka.tail)
app.command()(kafka.kafka)
app.command()(demo.demo)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"driftline {version('driftline')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Streaming Bayesian filters: an estimate, a forecast and alerts for every key of a feed."""


def main() -> None:
    try:
        app(prog_name="driftline")
    except DriftlineError as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    except BrokenPipeError:
        os._exit(141)
    except OSError as error:
        sys.exit(f"error: {error}")
