"""The vocabulary in which a model declares itself."""

from driftline.declare.chart import Panel
from driftline.declare.fitting import Fitting, Free, Readings
from driftline.declare.model import RESIDUAL, SURPRISE, Input, Kernel, Model, Output, Simulation, with_sd
from driftline.declare.particle_model import ParticleModel, parameter
from driftline.declare.rule import Rule
from driftline.declare.stepping import BROKEN, OK, RESTARTED, Tick
from driftline.declare.target import Target
from driftline.numerics.jit import kernel
from driftline.numerics.random import fill_normal, uniform
from driftline.settings import setting

__all__ = [
    "BROKEN",
    "OK",
    "RESIDUAL",
    "RESTARTED",
    "SURPRISE",
    "Fitting",
    "Free",
    "Input",
    "Kernel",
    "Model",
    "Output",
    "Panel",
    "ParticleModel",
    "Readings",
    "Rule",
    "Simulation",
    "Target",
    "Tick",
    "fill_normal",
    "kernel",
    "parameter",
    "setting",
    "uniform",
    "with_sd",
]
