"""The two-state Kalman filter as a user of a stream framework would write it by hand."""

import math

LEVEL_VAR, SLOPE_VAR, OBS_VAR, PRIOR_VAR = 0.1, 0.001, 1.0, 100.0


def update(state: list[float] | None, key: str, reading: dict) -> tuple[list[float], dict]:
    """The state is the level, the slope and their covariance. The estimate has Driftline's fields."""
    if state is None:
        level, slope, a, b, c = 0.0, 0.0, PRIOR_VAR, 0.0, PRIOR_VAR
    else:
        level, slope, a, b, c = state
        level, a, b, c = level + slope, a + 2 * b + c + LEVEL_VAR, b + c, c + SLOPE_VAR
    error, variance = reading["value"] - level, a + OBS_VAR
    level, slope = level + a / variance * error, slope + b / variance * error
    a, b, c = a - a * a / variance, b - a * b / variance, c - b * b / variance
    residual = error / math.sqrt(variance)
    return [level, slope, a, b, c], {
        "key": key,
        "time": reading["time"],
        "loglik": -0.5 * (math.log(2 * math.pi * variance) + residual * residual),
        "state_1": level,
        "state_2": slope,
        "state_1_sd": math.sqrt(a),
        "state_2_sd": math.sqrt(c),
        "forecast": level + slope,
        "forecast_sd": math.sqrt(a + 2 * b + c + LEVEL_VAR + OBS_VAR),
        "surprise": abs(residual),
        "residual": residual,
    }
