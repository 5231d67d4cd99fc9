"""`driftline compare`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

from driftline.cli import options
from driftline.cli.options import argument, flag
from driftline.errors import ConfigError

CANDIDATE = "Each is a model, or in quotes a model and then its NAME=VALUE settings or parameter file."
WARMUP = "Scores of each key to leave out. Default: the longest warm-up."


@options.reads_a_file
def compare(
    source: options.Source,
    candidates: Annotated[list[str], argument("MODEL...", CANDIDATE)],
    parameters: Annotated[
        list[str] | None, flag("NAME=VALUE", "Set a parameter of them all.", "--set")
    ] = None,
    warmup: Annotated[int | None, flag("N", WARMUP, min=0)] = None,
    json: Annotated[bool, flag(None, "Write a line of JSON for each candidate.", "--json")] = False,
) -> None:
    """Rank models by how well each forecast the next reading.

    \b
      driftline compare nile.csv level trend "level nile.json" --map value=volume
      driftline compare sp500.csv volatility "volatility leverage=false" --map price=close
    """
    from driftline.cli.reports import show_ranking
    from driftline.formats.wire.encode import json_lines
    from driftline.offline.compare import rank, score_each
    from driftline.runtime.config.parameter_file import load_model

    shared = options.typed_pairs("--set", parameters)
    zone = source.fields.timezone
    loaded = {label: load_model(*_candidate(label, shared), timezone=zone) for label in candidates}
    with source.rereadable():
        scores = score_each(loaded, source)
    source.finish()
    ranking = rank(scores, warmup)
    if json:
        sys.stdout.buffer.write(json_lines(ranking))
    else:
        show_ranking(ranking)


def _candidate(label: str, shared: dict[str, Any]) -> tuple[str, dict[str, Any], Path | None]:
    """The model's name, its settings and its parameter file."""
    try:
        name, *words = shlex.split(label)
    except ValueError:
        raise ConfigError(f"{label!r} should be a model and its settings, with any quotes closed") from None
    files = [Path(word) for word in words if "=" not in word]
    if len(files) > 1:
        raise ConfigError(f"{label!r}: write each setting as NAME=VALUE without spaces, and at most one file")
    own = options.typed_pairs(label, [word for word in words if "=" in word])
    return name, shared | own, files[0] if files else None
