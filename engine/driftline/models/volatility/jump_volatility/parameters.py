"""The rows of θ (9, n). The drift is in long-run volatilities."""

from driftline.learning.parameters import LOG, Parameter, table_of, within
from driftline.numerics.jit import Array

#                        low  high  prior spread  its floor
RANGES = {
    "persistence": (0, 0.9995, 0.8, 0.3),
    "vol_of_vol": (0, 1.05, 0.6, 0.15),
    "rho": (-0.96, 0.96, 1.0, 0.25),
    "drift": (-2, 2, 0.05, 0.02),
    "jump_rate": (0, 0.21, 0.8, 0.35),
    "jump_mean": (-21, 21, 0.15, 0.06),
    "jump_sd": (0.4, 31, 0.4, 0.2),
    "variance_jump": (0, 21, 0.7, 0.35),
}
NAMES = ("long_run_volatility", *RANGES)
UNIT, PHI, SIGMA, RHO, DRIFT, RATE, JUMP_MEAN, JUMP_SD, LIFT = range(len(NAMES))


def table(values: dict[str, float], learning: bool) -> Array:
    unit = Parameter(values["long_run_volatility"], LOG, spread=0.5, floor=0.15, least=-28, most=14)
    rows = (unit, *(within(values[name], *limits) for name, limits in RANGES.items()))
    return table_of(row._replace(held=not learning) for row in rows)
