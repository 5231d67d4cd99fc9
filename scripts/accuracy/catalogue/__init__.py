"""Models on real data, each beside a naive baseline. A module per model defines `rows(folder)`."""

from typing import NamedTuple


class Row(NamedTuple):
    data: str
    measure: str
    score: float
    baseline: str
    baseline_score: float
    higher_is_better: bool = False
