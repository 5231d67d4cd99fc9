"""Refit the forecaster's starting weights: `python -m scripts.accuracy.glucose_population DATA`.

They are the mean of what each person's own filter ends with, having started from "no change".
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from driftline.formats.frames import decode_table
from driftline.formats.records import Fields
from driftline.models.health.glucose import POPULATION, Glucose, features, forecaster
from driftline.runtime.processing.pipeline import Pipeline

TRAINING = ("azt1d.csv.gz", "physiocgm.csv.gz", "t1d_uom_5min.csv.gz")
HEADER = """Written by scripts/accuracy/glucose_population.py. A row per feature of features.describe.
Columns: the change in 15, 30 and 60 minutes, then the log of each one's error size."""


def read(data, name):
    return pd.read_csv(Path(data, "cgm", name), parse_dates=["time"], dtype={"subject": str, "flag": object})


def starting_from(weights):
    """The default model with other starting weights (targets, features)."""

    class Restarted(Glucose):
        def kernel(self):
            kernel = super().kernel()
            return dataclasses.replace(kernel, constants={**kernel.constants, "population": weights})

    return Restarted()


def fit(data, names):
    blank, learned = np.zeros((2 * forecaster.AHEAD, features.FEATURES)), []
    blank[forecaster.AHEAD :, features.CONSTANT] = -3  # errors of about 5%
    model = starting_from(blank)
    for name in names:
        pipeline = Pipeline(model, {}, threads=1)
        pipeline.advance(decode_table(read(data, name), Fields(), model)[0])
        learned.extend(pipeline.table.states["forecaster"]["weights"][: len(pipeline.table.rows)])
    weights = np.mean(learned, axis=0)
    weights[:, features.SHARED :] = 0
    return weights


if __name__ == "__main__":
    np.savetxt(POPULATION, fit(sys.argv[1], TRAINING)[:, : features.SHARED].T, "%.3f", ",", header=HEADER)
