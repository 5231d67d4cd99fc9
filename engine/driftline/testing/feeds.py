"""Simulated feeds as tables of columns, with the keys interleaved in time order."""

import numpy as np

from driftline.api import Result
from driftline.declare import Model
from driftline.errors import ConfigError
from driftline.numerics.jit import Array
from driftline.settings import microseconds

Table = dict[str, Array]


def simulate(model: Model, keys: int, steps: int, seed: int = 0) -> tuple[Table, Table]:
    """The readings with their keys and times, and the truth."""
    if type(model).simulate is Model.simulate:
        raise ConfigError(f"{model.name} has no `simulate(steps, rng)`, which the checks need for readings")
    rng = np.random.default_rng(seed)
    drawn = [model.simulate(steps, rng) for _ in range(keys)]
    spacing = np.timedelta64(microseconds(model.step) if model.step else 60_000_000, "us")
    times = np.datetime64("1960-01-01", "us") + np.arange(steps).repeat(keys) * spacing
    labels = {"key": np.tile([f"k{i}" for i in range(keys)], steps), "time": times}
    return _interleave([each.readings for each in drawn]) | labels, _interleave(
        [each.truth for each in drawn]
    )


def _interleave(series: list[Table]) -> Table:
    return {name: np.column_stack([each[name] for each in series]).ravel() * 1.0 for name in series[0]}


def rows_of(table: Table, rows: Array | slice) -> Table:
    return {name: column[rows] for name, column in table.items()}


def outputs_of(*results: Result) -> Array:
    """(rows, outputs), one result after another."""
    names = [name for name in results[0].estimates if name not in ("key", "time")]
    return np.vstack([np.column_stack([result[name].astype(float) for name in names]) for result in results])
