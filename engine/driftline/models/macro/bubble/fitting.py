"""What `driftline fit` estimates. The starting values owe nothing to the presets."""

import math
from typing import TYPE_CHECKING

import numpy as np

from driftline.declare.fitting import Fitting, Free, Readings, change_variance
from driftline.models.macro.bubble.presets import REGIMES_OF
from driftline.settings import SECONDS

if TYPE_CHECKING:
    from driftline.models.macro.bubble import Bubble

STARTS = 6  # regimes can divide a history in several ways, each a peak


def declare(model: "Bubble", readings: Readings) -> Fitting:
    count = len(REGIMES_OF[model.variant])
    quarters = model.step.total_seconds() / SECONDS["q"] if model.step else 1.0
    noise, dividend_sd = (
        math.sqrt(change_variance(np.log(readings[name])) / quarters) for name in ("price", "dividend")
    )
    free = [Free("psi", 0.98), Free("noise", [noise] * count)]
    if count > 1:
        free.append(Free("stay", [0.9] + [0.5] * (count - 1)))
    if count > 1 and model.slopes is None:
        free.append(Free("collapse_slope", 0.5))
    if model.variant == "three_regimes_v2":
        free.append(Free("exploding_share", 0.5))
    if np.isfinite(readings["dividend"]).any():
        free += [
            Free("dividend_drift", 0.0, scale=dividend_sd / 10),
            Free("dividend_ar", [0.0, 0.0], scale=0.1),
            Free("dividend_sd", dividend_sd),
        ]
    exact = model.method == "merge"
    return Fitting(free, {"learning": False}, exact, starts=STARTS if exact and count > 1 else 1)
