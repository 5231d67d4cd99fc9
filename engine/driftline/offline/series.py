"""A whole file or table, held as one series per key."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from driftline.declare import Model
from driftline.declare.stepping import NO_TIME
from driftline.formats.records import Fields, Observations, Problem
from driftline.numerics.jit import Array
from driftline.runtime.processing.pipeline import KeyParameters

Progress = Callable[[float], None]  # is told how many more observations are done
Reject = Callable[[int, Problem], None]  # is told of a bad observation, with its `Series.index`


@dataclass(frozen=True)
class Series:
    """One key's observations, oldest first."""

    key: str
    times: Array  # (n,) int64 microseconds since 1970, or NO_TIME
    values: Array  # (n, inputs) float64; NaN is missing
    index: Array  # (n,) the line of the file, or the row of the table

    def __len__(self) -> int:
        return len(self.times)

    def model(self, shared: Model, by_key: KeyParameters) -> Model:
        return shared.for_key(by_key[self.key]) if self.key in by_key else shared

    def readings(self, model: Model) -> dict[str, Array]:
        return dict(zip(model.input_columns, self.values.T, strict=True))


class Source(ABC):
    """Where series come from: a table in memory for the Python API, or a file for the commands."""

    fields: Fields
    reject: Reject

    @abstractmethod
    def observations(self, model: Model, fields: Fields) -> Sequence[Observations]:
        """All the valid rows, in batches. The others go to `reject`."""

    def series(self, model: Model, fields: Fields | None = None) -> list[Series]:
        return _split_by_key(self.observations(model, fields or self.fields))

    def progress(self, description: str, total: int) -> contextlib.AbstractContextManager[Progress]:
        return contextlib.nullcontext(lambda _: None)


def _split_by_key(batches: Sequence[Observations]) -> list[Series]:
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
