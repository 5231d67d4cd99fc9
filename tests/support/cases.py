"""Made-up feeds on which a model once went wrong."""

from pathlib import Path

import pandas as pd

CASES = Path(__file__).parents[1] / "cases"


def case(name):
    """The values alone, so that alerts are timed by their row."""
    return pd.read_csv(CASES / f"{name}.csv")["value"].to_numpy(float)
