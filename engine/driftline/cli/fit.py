"""`driftline fit`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from driftline.cli import options
from driftline.cli.options import flag
from driftline.cli.terminal import check_distinct, console, one_bar
from driftline.errors import ConfigError, InputError

NOT_CONVERGED = 3


@options.reads_a_file
def fit_file(
    model: options.ModelName,
    source: options.Source,
    parameters: Annotated[
        list[str] | None, flag("NAME=VALUE", "Set a parameter, and so hold it.", "--set")
    ] = None,
    free: Annotated[list[str] | None, flag("NAME", "Fit this too, starting from its --set value.")] = None,
    hold: Annotated[list[str] | None, flag("NAME", "Do not fit this.")] = None,
    per_key: Annotated[bool, flag(None, "Fit each key on its own.", "--per-key")] = False,
    method: Annotated[str, flag("NAME", "auto, exact, simulated, sa_smcw, asa_smcw or pmcmc.")] = "auto",
    gradient: Annotated[str, flag("NAME", "For the SMCw methods: differences or spsa.")] = "differences",
    iterations: Annotated[int | None, flag("N", "Default: by method.")] = None,
    seed: Annotated[int, flag("N", "Fixes the fit's random numbers.")] = 0,
    output: Annotated[str | None, flag("FILE", "Write the parameter file here.", "--output", "-o")] = None,
    threads: options.Threads = None,
) -> None:
    """Estimate a model's parameters from a file.

    Prints a report, and writes a parameter file to -o or a pipe. Exits with 3 if it has not converged.

    \b
      driftline fit level nile.csv --map value=volume -o nile.json
      driftline filter level nile.csv --map value=volume --params nile.json
    """
    from driftline.cli.reports import show_fit
    from driftline.offline.fitting.procedure import Options, fit_series
    from driftline.offline.fitting.result import as_file

    chosen, _ = source.model(model, parameters, None)
    wanted = Options.parse(
        {"method": method, "gradient": gradient, "free": free or (), "hold": hold or (), "per_key": per_key}
        | {"iterations": iterations, "seed": seed, "threads": threads}
    )
    piped = output == "-" or (output is None and not sys.stdout.isatty())
    if output and not piped:
        _check_target(Path(output), source.path, model.rpartition(":")[0])
    series = source.series(chosen)
    if not (series or source.rejected):
        raise InputError(f"{source.name} has no rows")
    source.finish(bool(series))
    with one_bar("Fitting", 1) as update:
        fit = fit_series(
            chosen, series, wanted, lambda stage, done: update(description=stage, completed=done)
        )
    out = console(stderr=piped)
    show_fit(fit, len(series), out)
    if piped:
        sys.stdout.buffer.write(as_file(fit).encode())
    elif output is None:
        out.print("To keep these for `filter --params` or the daemon, add -o FILE.json.", style="dim")
    else:
        fit.save(output)
    if not fit.converged:
        raise typer.Exit(NOT_CONVERGED)


def _check_target(output: Path, *sources: str) -> None:
    """Before the fit, which may take minutes."""
    check_distinct(str(output), *sources)
    if output.suffix.lower() in (".csv", ".tsv", ".toml", ".jsonl", ".gz"):
        raise ConfigError(f"{output}: a parameter file is JSON, so name it .json")
    if output.is_dir() or not (output.exists() or os.access(output.parent, os.W_OK)):
        raise ConfigError(f"cannot write {output}: name a file in a folder that you can write")
