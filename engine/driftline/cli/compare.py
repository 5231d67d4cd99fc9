"""`driftline compare`."""

import contextlib
import functools
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from driftline.cli import options
from driftline.cli.terminal import Rejections, console, printable, progress_bar
from driftline.errors import ConfigError

if TYPE_CHECKING:
    from driftline.declare import Model
    from driftline.formats.records import Fields, Problem
    from driftline.runtime.processing.pipeline import KeyParameters


@options.with_file_flags
def compare(
    file: options.File,
    fields: "Fields",
    candidates: Annotated[
        list[str],
        typer.Argument(
            metavar="MODEL...",
            help="Each is a model, or in quotes a model and then its NAME=VALUE settings or parameter file.",
        ),
    ],
    parameters: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter of them all.")
    ] = None,
    warmup: Annotated[
        int | None,
        typer.Option(
            min=0, metavar="N", help="Scores of each key to leave out. Default: the longest warm-up."
        ),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Write a line of JSON for each candidate.")] = False,
) -> None:
    """Rank models by how well each forecast the next reading.

    \b
      driftline compare nile.csv level trend "level nile.json" --map value=volume
      driftline compare sp500.csv volatility "volatility leverage=false" --map price=close
    """
    from driftline.formats.files.text import TextSource
    from driftline.formats.wire.encode import json_lines
    from driftline.offline.compare import fields_for_each, rank, score
    from driftline.offline.series import read_series

    shared = options.typed_pairs("--set", parameters)
    loaded = {label: _candidate(label, shared) for label in candidates}
    own_fields = fields_for_each({label: model for label, (model, _) in loaded.items()}, fields)
    rejections, reported, scores = Rejections("standard input" if file == "-" else file), set(), {}

    def reject(line: int, problem: "Problem") -> None:
        if (line, problem) not in reported:  # every candidate meets the same bad rows
            reported.add((line, problem))
            rejections.add(line, problem)

    with _rereadable(file) as path, progress_bar() as progress:
        bars = {label: progress.add_task(label.split()[0], total=None) for label in loaded}
        for label, (model, by_key) in loaded.items():
            with TextSource(path) as source:
                source.name = "standard input" if file == "-" else file
                keys = read_series(source, own_fields[label], model, reject)
            progress.update(bars[label], total=sum(len(each) for each in keys))
            scores[label] = score(
                model, by_key, keys, reject, functools.partial(progress.advance, bars[label])
            )
    rejections.summarise()
    ranking = rank(scores, warmup)
    if json:
        sys.stdout.buffer.write(json_lines(ranking))
    else:
        _show(ranking)


def _candidate(label: str, shared: dict[str, Any]) -> tuple["Model", "KeyParameters"]:
    from driftline.models import model_class
    from driftline.runtime.config.parameter_file import load_model

    try:
        name, *words = shlex.split(label)
    except ValueError:
        raise ConfigError(f"{label!r} should be a model and its settings, with any quotes closed") from None
    files = [Path(word) for word in words if "=" not in word]
    if len(files) > 1:
        raise ConfigError(f"{label!r}: write each setting as NAME=VALUE without spaces, and at most one file")
    own = options.typed_pairs(label, [word for word in words if "=" in word])
    return load_model(model_class(name), shared | own, files[0] if files else None)


@contextlib.contextmanager
def _rereadable(file: str) -> Iterator[str]:
    """Each candidate reads its own inputs, and a pipe can be read only once."""
    if file != "-" and not Path(file).is_fifo():
        yield file
        return
    with (
        tempfile.NamedTemporaryFile() as copy,
        sys.stdin.buffer if file == "-" else Path(file).open("rb") as pipe,
    ):
        shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield copy.name


def _show(ranking: list[dict[str, Any]]) -> None:
    from rich import box
    from rich.table import Column, Table

    from driftline.offline.diagnostics import COVERAGES, TESTS

    def table(*headings: str) -> Table:
        numbers = (Column(heading, justify="right", no_wrap=True) for heading in headings)
        return Table(Column("Candidate", overflow="fold"), *numbers, box=box.SIMPLE)

    scores = table("Log score", "Gap to best", "Standard error")
    residuals = table(*(f"{c}%" for c in COVERAGES), "JB", "CvM", "AD")
    for place, row in enumerate(ranking):
        gap = (f"{row['gap']:.4f}", f"{row['gap_se']:.4f}") if place else ()
        scores.add_row(printable(row["candidate"]), f"{row['log_score']:.4f}", *gap)
        shares = ("-" if (x := row[f"coverage_{c}"]) is None else f"{x:.1%}" for c in COVERAGES)
        tests = (
            "-" if (p := row[f"{t}_p"]) is None else "<0.001" if p < 0.001 else f"{p:.3f}" for t in TESTS
        )
        residuals.add_row(printable(row["candidate"]), *shares, *tests)
    out = console()
    out.print(f"Mean one-step log score on {ranking[0]['rows']:,} rows; higher is better", style="bold")
    out.print(scores)
    out.print("Coverage of forecast intervals, and p-values for normal residuals", style="bold")
    out.print(residuals)
    out.print("JB: Jarque-Bera. CvM: Cramér-von Mises. AD: Anderson-Darling.", style="dim")
    out.print("Parameters that were fitted to this file flatter their model.", style="dim")
