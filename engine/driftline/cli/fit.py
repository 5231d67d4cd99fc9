"""`driftline fit`."""

import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from driftline.cli import options
from driftline.cli.reading import load_series, model_for
from driftline.cli.terminal import console, printable, progress_bar
from driftline.errors import ConfigError

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from driftline.formats.records import Fields
    from driftline.offline.fitting.result import Fit

NOT_CONVERGED = 3
SHOWN = 20  # keys, and notes


@options.with_file_flags
def fit_file(
    model: options.ModelName,
    file: options.File,
    fields: "Fields",
    parameters: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, and so hold it.")
    ] = None,
    free: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Fit this too, starting from its --set value.")
    ] = None,
    hold: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Do not fit this.")] = None,
    per_key: Annotated[bool, typer.Option("--per-key", help="Fit each key on its own.")] = False,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="auto, exact, simulated, sa_smcw, asa_smcw or pmcmc.")
    ] = "auto",
    gradient: Annotated[
        str, typer.Option(metavar="NAME", help="For the SMCw methods: differences or spsa.")
    ] = "differences",
    iterations: Annotated[int | None, typer.Option(metavar="N", help="Default: by method.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the fit's random numbers.")] = 0,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the parameter file here.")
    ] = None,
    threads: options.Threads = None,
) -> None:
    """Estimate a model's parameters from a file.

    Prints a report, and writes a parameter file to -o or a pipe. Exits with 3 if it has not converged.

    \b
      driftline fit level nile.csv --map value=volume -o nile.json
      driftline filter level nile.csv --map value=volume --params nile.json
    """
    from driftline.offline.fitting.procedure import Options, fit_series
    from driftline.offline.fitting.result import as_file

    chosen = model_for(file, fields, model, parameters)[0]
    wanted = Options.parse(
        {"method": method, "gradient": gradient, "free": free or (), "hold": hold or (), "per_key": per_key}
        | {"iterations": iterations, "seed": seed, "threads": threads}
    )
    piped = output == "-" or (output is None and not sys.stdout.isatty())
    if output and not piped:
        _check_target(Path(output), Path(file))
    series = load_series(file, fields, chosen)
    with progress_bar() as progress:
        bar = progress.add_task("Fitting", total=1)
        fit = fit_series(
            chosen,
            series,
            wanted,
            lambda stage, done: progress.update(bar, description=stage, completed=done),
        )
    out = console(stderr=piped)
    _show(fit, len(series), out)
    if piped:
        sys.stdout.buffer.write(as_file(fit).encode())
    elif output is None:
        out.print("To keep these for `filter --params` or the daemon, add -o FILE.json.", style="dim")
    else:
        fit.save(output)
    if not fit.converged:
        raise typer.Exit(NOT_CONVERGED)


def _check_target(output: Path, source: Path) -> None:
    """Before the fit, which may take minutes."""
    if output.resolve() == source.resolve():
        raise ConfigError(f"{output} is used twice, and writing it would lose data")
    if output.suffix.lower() in (".csv", ".tsv", ".toml", ".jsonl", ".gz"):
        raise ConfigError(f"{output}: a parameter file is JSON, so name it .json")
    if output.is_dir() or not (output.exists() or os.access(output.parent, os.W_OK)):
        raise ConfigError(f"cannot write {output}: name a file in a folder that you can write")


def _show(fit: "Fit", keys: int, out: "Console") -> None:
    scope = (
        "1 key"
        if keys == 1
        else f"{len(fit.keys):,} keys, each alone"
        if fit.keys
        else f"{keys:,} keys, pooled"
    )
    verdict = "converged" if fit.converged else "NOT CONVERGED"
    out.print(
        f"{fit.model}: {fit.observations:,} observations of {scope}; {fit.method}, {verdict}", style="bold"
    )
    out.print(_table(dict(list(fit.keys.items())[:SHOWN]) or {"": fit}))
    if len(fit.keys) > SHOWN:
        out.print(f"The parameter file has {len(fit.keys) - SHOWN:,} more keys.")
    figures = {"loglik": fit.loglik, "AIC": fit.aic, "BIC": fit.bic} | fit.diagnostics
    out.print("   ".join(f"{name} {x:.2f}" for name, x in figures.items() if isinstance(x, float)))
    for note in fit.notes[:SHOWN]:
        console(stderr=True).print(f"warning: {printable(note)}", style="yellow", soft_wrap=True)
    if len(fit.notes) > SHOWN:
        console(stderr=True).print(f"The parameter file has {len(fit.notes) - SHOWN:,} more warnings.")


def _table(fits: dict[str, "Fit"]) -> "Table":
    from rich import box
    from rich.table import Table

    keyed, sampled = "" not in fits, next(iter(fits.values())).method == "pmcmc"
    table = Table(*["Key"] * keyed, "Parameter", box=box.SIMPLE)
    for heading in ("Estimate", "Standard error", *["R-hat", "ESS"] * sampled):
        table.add_column(heading, justify="right")
    for key, fit in fits.items():
        for name, estimate in fit.estimates.items():
            error = fit.standard_errors[name]
            cells = [
                name,
                printable(estimate),
                "-" if math.isnan(error) else printable(float(f"{error:.3g}")),
            ]
            if sampled:
                cells += [f"{fit.diagnostics['r_hat'][name]:.3f}", f"{fit.diagnostics['ess'][name]:.0f}"]
            table.add_row(*[printable(key)] * keyed, *cells)
    return table
