"""Messages out to a file, a batch at a time: JSON Lines, CSV or Parquet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from driftline.declare import Model, Rule
from driftline.errors import ConfigError
from driftline.formats.wire.encode import json_lines

# No extension, as with a device or a named pipe, means JSON Lines.
FORMATS = {"": "jsonl", ".jsonl": "jsonl", ".ndjson": "jsonl", ".csv": "csv", ".parquet": "parquet"}


@dataclass(frozen=True)
class Layout:
    """The columns of a table. Those that are neither text nor times are numbers."""

    names: Sequence[str] = ()  # if none, the fields of the first message
    text: Sequence[str] = ("key",)
    times: Sequence[str] = ("time",)


def estimate_layout(model: Model) -> Layout:
    return Layout(("key", "time", *model.output_columns), times=("time", *model.time_columns))


def alert_layout(model: Model, rules: Mapping[str, Rule]) -> Layout:
    """Every output that any rule reports has a column."""
    fixed = ("id", "episode", "key", "time", "type", "state", "severity", "message")
    outputs = (name for rule in rules.values() for name in (rule.output, *rule.include))
    text = [name for name in fixed if name != "time"]
    crossing = ["crossing_time"] * any(rule.within is not None for rule in rules.values())
    names = list(dict.fromkeys((*fixed, "threshold", *outputs, *crossing)))
    return Layout(names, text, ("time", *model.time_columns, *crossing))


class Writer:
    """Writes JSON Lines. Subclasses write the other formats."""

    def __init__(self, file: BinaryIO, layout: Layout) -> None:
        self._file, self._layout = file, layout

    def write(self, messages: Sequence[Any]) -> None:
        self._file.write(json_lines(messages))
        self._file.flush()

    def close(self) -> None:
        """Finish the format, and leave the file open."""


def format_of(name: str) -> str:
    suffix = Path(name).suffix.lower()
    if suffix not in FORMATS:
        raise ConfigError(f"{name}: cannot write {suffix} files; end the name with .jsonl, .csv or .parquet")
    return FORMATS[suffix]


def writer_for(file: BinaryIO, format: str, layout: Layout) -> Writer:
    if format == "jsonl":
        return Writer(file, layout)

    from driftline.formats.writers.arrow import CsvWriter, ParquetWriter

    return (CsvWriter if format == "csv" else ParquetWriter)(file, layout)
