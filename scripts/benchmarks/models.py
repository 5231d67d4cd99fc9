"""Every model with its first example's parameters, through the Python API on one core."""

import functools

import numpy as np

from driftline import Filter
from driftline.declare import Model
from driftline.models import model_class, model_names
from scripts.benchmarks.timing import Figures, best_seconds


def _run(model: Model, readings: dict[str, np.ndarray]) -> None:
    Filter(model, threads=1).run(readings)


def model_costs(quick: bool) -> Figures:
    for name in model_names():
        model, steps = model_class(name).parse(model_class(name).examples[0]), 10_000
        readings = model.simulate(steps, np.random.default_rng(0)).readings
        yield (
            f"{name}_observations_per_second",
            steps / best_seconds(3, functools.partial(_run, model, readings))[0],
        )
        live, sizes = Filter(model), []
        for key in "ab":  # the first also carries the description of the state
            live.run({column: values[:10] for column, values in readings.items()} | {"key": [key] * 10})
            sizes.append(len(live.snapshot()))
        yield f"{name}_snapshot_bytes_per_key", sizes[1] - sizes[0]
