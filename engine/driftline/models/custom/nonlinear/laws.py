"""The user's model as the filters want it. Their `context` is (constants, work.laws)."""

import math

import numpy as np

from driftline.declare import Tick
from driftline.declare.clock import START, whole_steps
from driftline.models.custom.nonlinear.native import call
from driftline.numerics.distributions import LOG_2PI
from driftline.numerics.jit import Array, Record, inline_kernel, kernel
from driftline.numerics.layout import layout_of

Context = tuple[Record, Record]


def workspace(readings: int, parameters: int, learned: tuple[int, int] = (1, 1)) -> np.dtype:
    """`elapsed` is the number of steps since the previous reading, or START.

    While learning, the functions see `p`, and `theta` has each particle's values of the learned ones.
    """
    vectors = {"mean": ("f8", (readings,)), "sd": ("f8", (readings,)), "p": ("f8", (parameters,))}
    return layout_of({"elapsed": "i8", **vectors, "theta": ("f4", learned)})


@inline_kernel
def use_particle(context: Context, i: int) -> None:
    c, laws = context
    for k in range(len(laws.theta) * c.learning):
        laws.p[c.learned[k]] = laws.theta[k, i]


@kernel
def moves_due(clock: Record, laws: Record, tick: Tick) -> int:
    """How often to `move` before this reading; the last move is to step clock.t."""
    laws.elapsed = whole_steps(clock, tick)
    return max(int(laws.elapsed), 1)


@kernel
def move(x: Array, t: int, context: Context, mean: Array, sd: Array) -> None:
    """The normal law of the state at step t, given x (n,) at the step before.

    At the start that is the prior, and if no step has passed it leaves x where it is.
    """
    c, laws = context
    if laws.elapsed > 0:
        call(c.transition, x, x, laws.p if c.learning else c.p, t, mean)
        call(c.transition_sd, x, x, laws.p if c.learning else c.p, t, sd)
    for i in range(len(x)):
        if laws.elapsed == START:
            mean[i], sd[i] = c.initial_mean[i], c.initial_sd[i]
        elif laws.elapsed == 0:
            mean[i], sd[i] = x[i], 0.0
        sd[i] = abs(sd[i])


@kernel
def observe(x: Array, t: int, context: Context, mean: Array, sd: Array) -> None:
    """The means and deviations (m,) of the readings."""
    c, laws = context
    call(c.observation, x, x, laws.p if c.learning else c.p, t, mean)
    call(c.observation_sd, x, x, laws.p if c.learning else c.p, t, sd)


@kernel
def score(x: Array, y: Array, t: int, context: Context) -> float:
    """log g(y | x): the user's own, or normal in the components of y (m,) that are present."""
    c, laws = context
    if c.log_density:
        call(c.log_density, y, x, laws.p if c.learning else c.p, t, laws.mean)
        return float(laws.mean[0])
    observe(x, t, context, laws.mean, laws.sd)
    total = 0.0
    for j in range(len(y)):
        if not math.isnan(y[j]):
            total -= (LOG_2PI + ((y[j] - laws.mean[j]) / laws.sd[j]) ** 2) / 2 + math.log(abs(laws.sd[j]))
    return total


@kernel
def any_present(y: Array) -> bool:
    present = False
    for value in y:
        present |= not math.isnan(value)
    return present
