"""Every model with its first example's parameters, through the Python API on one core."""

import functools

import numpy as np

from benchmarks.timing import best_seconds
from driftline import Filter
from driftline.declare import Model
from driftline.models import model_class, model_names


def _run(model: Model, readings: dict[str, np.ndarray]) -> None:
    Filter(model, threads=1).run(readings)


def model_costs(quick: bool) -> dict[str, float]:
    figures = {}
    for name in model_names():
        model = model_class(name).parse(model_class(name).examples[0])
        steps = 5000 if quick else 20_000
        readings = model.simulate(steps, np.random.default_rng(0)).readings
        figures[f"{name}_observations_per_second"] = steps / best_seconds(
            functools.partial(_run, model, readings), 3
        )
        one_key = Filter(model)
        one_key.run({column: values[:10] for column, values in readings.items()})
        figures[f"{name}_snapshot_bytes_per_key"] = len(one_key.snapshot())
    return figures
