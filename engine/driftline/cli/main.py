"""The list of commands, and what errors look like."""

import contextlib
import logging
import os
import signal
import sys
from typing import Annotated, NoReturn

import typer

from driftline.cli import (
    compare,
    compile,
    daemon,
    filter,
    fit,
    forecast,
    kafka,
    models,
    report,
    schema,
    simulate,
    smooth,
    state,
    test,
)
from driftline.errors import ConfigError, DriftlineError

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command()(daemon.run)
app.command()(daemon.check)
app.command("compile")(compile.compile_kernels)
app.command("filter")(filter.filter_file)
app.command()(forecast.forecast)
app.command("fit")(fit.fit_file)
app.command()(smooth.smooth)
app.command()(compare.compare)
app.command()(report.report)
app.command()(models.models)
app.command()(schema.schema)
app.command()(simulate.simulate)
app.command()(test.test)
app.add_typer(state.app, name="state")
app.command()(kafka.produce)
app.command()(kafka.tail)
app.command()(kafka.kafka)
app.command()(daemon.demo)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"driftline {version('driftline')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Streaming Bayesian filters: an estimate, a forecast and alerts for every key of a feed.

    \b
      driftline demo
      driftline filter level nile.csv --map value=volume --plot nile.png
      driftline run stocks.toml
    """


class _CompilationNotice(logging.Handler):
    """Says once why nothing seems to be happening."""

    def emit(self, record: logging.LogRecord) -> None:
        print("Compiling kernels, which can take half a minute. Later runs reuse them.", file=sys.stderr)
        self.setLevel(logging.CRITICAL)


def main() -> None:
    if sys.argv[1:2] != ["run"]:  # the daemon says it in its JSON log
        compiling = logging.getLogger("driftline.compiling")
        compiling.addHandler(_CompilationNotice())
        compiling.setLevel(logging.INFO)
        compiling.propagate = False
    try:
        _run()
    except DriftlineError as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    except KeyboardInterrupt:
        _end_by(signal.SIGINT)
    except BrokenPipeError:
        _end_by(signal.SIGPIPE)
    except OSError as error:
        print(f"error: {error}", file=sys.stderr, flush=True)
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(1)  # leaving normally would repeat a failed write, and complain again


def _run() -> None:
    try:
        app(prog_name="driftline")
    except SystemExit as leaving:
        # typer and rich turn these into exit codes, which a shell cannot tell from failure.
        cause = leaving.__context__
        while cause:
            if isinstance(cause, KeyboardInterrupt | BrokenPipeError):
                raise cause from None
            cause = cause.__context__
        sys.stdout.flush()
        raise


def _end_by(number: signal.Signals) -> NoReturn:
    """Quietly, and by the signal itself, so that a shell's loop or pipeline stops as it would for `cat`."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)
