"""Driftline keeps a Bayesian filter for every key of a stream.

The names here and in `driftline.declare` are the public Python interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from driftline.errors import ConfigError, DriftlineError, InputError, StateError

if TYPE_CHECKING:
    from driftline.api import Estimate, Filter, Forecast, Rejection, Result, compare, fit, smooth
    from driftline.offline.fitting.result import Fit

__all__ = [
    "ConfigError",
    "DriftlineError",
    "Estimate",
    "Filter",
    "Fit",
    "Forecast",
    "InputError",
    "Rejection",
    "Result",
    "StateError",
    "compare",
    "fit",
    "smooth",
]


def __getattr__(name: str) -> Any:
    # numba takes a while to import, and `driftline --help` has no need of it.
    if name in __all__:
        return getattr(importlib.import_module("driftline.api"), name)
    raise AttributeError(f"module 'driftline' has no attribute {name!r}")
