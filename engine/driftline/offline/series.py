"""A whole file or table, held as one series per key."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from driftline.declare import Model
from driftline.declare.stepping import NO_TIME
from driftline.formats.files.tables import as_records, read_rows
from driftline.formats.files.text import TextSource
from driftline.formats.records import Fields, Observations, Problem
from driftline.formats.wire.decode import Decoder
from driftline.numerics.jit import Array
from driftline.runtime.processing.pipeline import KeyParameters

BATCH_ROWS = 4096
NO_COMMANDS = Problem("bad_control", "commands act only on a live filter")


@dataclass(frozen=True)
class Series:
    """One key's observations, oldest first."""

    key: str
    times: Array  # (n,) int64 microseconds since 1970, or NO_TIME
    values: Array  # (n, inputs) float64; NaN is missing
    index: Array  # (n,) the line of the file, or the row of the table

    def __len__(self) -> int:
        return len(self.times)

    def observations(self) -> Observations:
        return Observations([self.key] * len(self), self.times, self.values, self.index)

    def model(self, shared: Model, by_key: KeyParameters) -> Model:
        return shared.for_key(by_key[self.key]) if self.key in by_key else shared

    def readings(self, model: Model) -> dict[str, Array]:
        return dict(zip(model.input_columns, self.values.T, strict=True))


def split_by_key(batches: Sequence[Observations]) -> list[Series]:
    """Keys in order of first appearance. One whose rows all have a time is sorted by it."""
    numbers: dict[str, int] = {}
    owners = np.array([numbers.setdefault(key, len(numbers)) for batch in batches for key in batch.keys])
    if not numbers:
        return []
    times, values, index = (
        np.concatenate([getattr(batch, name) for batch in batches]) for name in ("times", "values", "index")
    )
    groups = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])
    ordered = (
        rows if NO_TIME in times[rows] else rows[np.argsort(times[rows], kind="stable")] for rows in groups
    )
    return [
        Series(key, times[rows], values[rows], index[rows])
        for key, rows in zip(numbers, ordered, strict=True)
    ]


def read_series(
    source: TextSource, fields: Fields, model: Model, reject: Callable[[int, Problem], None]
) -> list[Series]:
    """`reject` hears of each bad row, with its line number."""
    decoder, batches = Decoder(model, fields.after_renaming(), "json"), []
    rows = read_rows(source, fields, model)
    while batch := list(itertools.islice(rows, BATCH_ROWS)):
        records = as_records(batch)
        observations, problems = decoder.decode(records)
        for position, problem in sorted(
            (problems | dict.fromkeys(observations.controls, NO_COMMANDS)).items()
        ):
            reject(records.offsets[position], problem)
        observations.index = np.asarray(records.offsets)[observations.index]
        batches.append(observations)
    return split_by_key(batches)
