"""Every registered model, with each of its example parameter sets."""

import numpy as np

from driftline.models import model_class, model_names
from driftline.settings import microseconds

EXAMPLES = {
    f"{name}-{number}": model_class(name).parse(parameters)
    for name in model_names()
    for number, parameters in enumerate(model_class(name).examples)
}


def times_for(model, steps):
    spacing = microseconds(model.step) if model.step else 60_000_000
    return np.datetime64("1960-01-01", "us") + np.arange(steps) * np.timedelta64(spacing, "us")


def simulated_table(model, keys, steps, seed=0):
    """Columns in time order, with the keys interleaved."""
    rng = np.random.default_rng(seed)
    series = [model.simulate(steps, rng).readings for _ in range(keys)]
    table = {name: np.column_stack([each[name] for each in series]).ravel() for name in series[0]}
    names = np.tile([f"k{i}" for i in range(keys)], steps)
    return table | {"key": names, "time": np.repeat(times_for(model, steps), keys)}


def rows_of(table, rows):
    return {name: column[rows] for name, column in table.items()}


def outputs_of(*results):
    names = [name for name in results[0].estimates if name not in ("key", "time")]
    return np.concatenate(
        [np.column_stack([result[name].astype(float) for name in names]) for result in results]
    )
