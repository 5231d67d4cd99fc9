"""Parameter values, per quarter, for each variant."""

import math
from typing import Any, Literal

Variant = Literal["one_regime", "two_regimes", "three_regimes_v1", "three_regimes_v2"]

# Positions among (surviving, exploding, collapsing).
REGIMES_OF = {
    "one_regime": (0,),
    "two_regimes": (0, 2),
    "three_regimes_v1": (0, 1, 2),
    "three_regimes_v2": (0, 1, 2),
}


def _dividends(drift: float, first: float, second: float, sd: float) -> dict[str, Any]:
    return {"dividend_drift": drift, "dividend_ar": [first, second], "dividend_sd": sd}


# Table 4.4.3 of Wang (2018). Its last column breaks the rational constraint, so those slopes are
# given as printed; the other columns' follow from it.
WANG_2018: dict[str, dict[str, Any]] = {
    "one_regime": _dividends(0.0029, 0.2448, -0.0093, 0.0345) | {"psi": 1.0, "noise": [0.0963]},
    "two_regimes": _dividends(0.0033, 0.2255, -0.0278, 0.0356)
    | {"psi": 0.9999, "noise": [0.0821], "collapse_slope": 0.3906, "stay": [0.9851, 0.22]},
    "three_regimes_v1": _dividends(0.0031, 0.2379, -0.0151, 0.0346)
    | {"psi": 0.9998, "noise": [0.089], "collapse_slope": 0.0112, "stay": [0.9981, 0.2584, 0.5077]},
    "three_regimes_v2": _dividends(0.0026, 0.2186, -0.0072, 0.0346)
    | {"psi": 0.9999, "noise": [0.083], "collapse_slope": 0.3366, "stay": [0.9922, 0.0225, 0.7004]}
    | {"exploding_share": 0.392, "slopes": [1.0001, 1.5189, 0.3366]},
}

# Maximum likelihood on Shiller's quarterly S&P history, 1871-2017:
# `python -m scripts.accuracy.bubble DATA --fit`.
FITTED: dict[str, dict[str, Any]] = {
    "one_regime": _dividends(0.0029, 0.246, -0.01, 0.0344) | {"psi": 1.0, "noise": [0.096]},
    "two_regimes": _dividends(0.003, 0.2562, -0.0434, 0.0346)
    | {"psi": 1.0, "noise": [0.0695, 0.2116], "collapse_slope": 0.9713, "stay": [0.9796, 0.8045]},
    "three_regimes_v1": _dividends(0.003, 0.2559, -0.0332, 0.0345)
    | {
        "psi": 1.0,
        "noise": [0.0782, 0.0574, 0.2087],
        "collapse_slope": 0.964,
        "stay": [0.9652, 0.9573, 0.8188],
    },
    "three_regimes_v2": _dividends(0.003, 0.2511, -0.0441, 0.0346)
    | {
        "psi": 1.0,
        "noise": [0.069, 0.1908, 0.2003],
        "collapse_slope": 0.7496,
        "stay": [0.9695, 0.8638, 0.0025],
    }
    | {"exploding_share": 0.4423},
}

# Over `FITTED`, where the level is anchored. Maximum likelihood makes "exploding" the calmest regime,
# so these are set by what the names mean: it differs from surviving only in that the bubble grows.
# A surviving bubble fades slowly, so these slopes are not the rational ones. The last is `collapse_slope`.
_STAGES = {
    "noise": [0.07, 0.07, 0.2],
    "slopes": [0.97, 1.04, math.nan],
    "collapse_slope": 0.88,
    "stay": [0.96, 0.92, 0.78],
}
ANCHORED: dict[str, dict[str, Any]] = {
    "three_regimes_v1": _STAGES,
    "three_regimes_v2": _STAGES | {"exploding_share": 0.8},
}

PRESETS = {"fitted": FITTED, "wang_2018": WANG_2018}
