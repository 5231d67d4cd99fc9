"""The vocabulary in which a model declares itself."""

from driftline.declare.chart import Panel
from driftline.declare.fitting import Fitting, Free, Readings
from driftline.declare.model import RESIDUAL, Input, Kernel, Model, Output, Simulation
from driftline.declare.rule import Rule
from driftline.declare.stepping import BROKEN, OK, Tick
from driftline.numerics.jit import kernel
from driftline.settings import setting

__all__ = [
    "BROKEN",
    "OK",
    "RESIDUAL",
    "Fitting",
    "Free",
    "Input",
    "Kernel",
    "Model",
    "Output",
    "Panel",
    "Readings",
    "Rule",
    "Simulation",
    "Tick",
    "kernel",
    "setting",
]
