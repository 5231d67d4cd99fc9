"""Liu-West learning of the regimes' parameters: each path of the mixture carries its own (Liu and West 2001).

θ holds a factor on all the noises, further factors for the exploding and collapsing regimes, each
regime's chance of staying, and the collapse slope.
"""

import math
from typing import Any

import numpy as np

from driftline.declare import Tick
from driftline.filters.mixture import mixture_kalman
from driftline.learning import liu_west, parameters
from driftline.learning.parameters import LOG, Parameter, within
from driftline.models.macro.bubble import regimes
from driftline.numerics.jit import Array, Record, kernel
from driftline.numerics.random import fill_normal

NOISE, STAY, SLOPE, COUNT = 0, 3, 6, 7  # places in θ
FIELDS = {"theta": ("f8", (COUNT,))}
PURPOSE = 2  # the first that the mixture leaves free
FLOOR = 0.02


def table(c: dict[str, Any], used: tuple[int, ...]) -> Array:
    """Priors about the given values. The common noise is the vaguest, since assets differ most in it."""
    rows = [Parameter(1.0, LOG, spread=1.0, floor=FLOOR, least=-7, most=5)]
    for s in (regimes.EXPLODING, regimes.COLLAPSING):
        held = s not in used or c["noise_group"][s] == regimes.SURVIVING
        rows.append(Parameter(1.0, LOG, spread=0.3, floor=FLOOR, least=-3, most=3, held=held))
    for s, stay in enumerate(c["stay"]):
        rows.append(within(stay, 0, 1, 0.7, FLOOR)._replace(held=s not in used or len(used) == 1))
    fixed = len(used) == 1 or not np.isnan(c["slopes"][regimes.COLLAPSING])
    return parameters.table_of([*rows, within(c["collapse_slope"], 0, 1, 0.7, FLOOR)._replace(held=fixed)])


@kernel
def unpack(c: Record, theta: Array, now: Record) -> None:
    """now ← the parameters per quarter that θ (7,) stands for."""
    for s in range(regimes.COUNT):
        now.noise[s] = c.noise[s] * theta[NOISE] * (theta[NOISE + s] if s else 1.0)
        now.stay[s] = theta[STAY + s]
    regimes.solve(c, now.stay, theta[SLOPE], now.long_run, now.slopes)


@kernel
def _hand_out(mixture: Record, work: Record) -> None:
    """Each path's θ ← its column of work.theta, which is on the free scale."""
    parameters.confine(work.table, work.theta)
    parameters.constrain(work.table, work.theta)
    for i in range(mixture.count):
        for k in range(COUNT):
            mixture.paths[i].theta[k] = work.theta[k, i]


@kernel
def estimate(c: Record, state: Record, work: Record, tick: Tick) -> None:
    """work.now ← the parameters' posterior mean. A mixture that has just begun first draws from the prior."""
    mixture = state.mixture
    parameters.load(c, work)
    if mixture.paths[0].theta[NOISE] == 0:
        begun, mixture.count = mixture.count, len(mixture.paths)
        for i in range(begun, mixture.count):
            mixture.paths[i], mixture.log_weights[i] = (
                mixture.paths[i % begun],
                mixture.log_weights[i % begun],
            )
        for k in range(COUNT):
            fill_normal(work.theta[k], tick.stream, tick.step, PURPOSE + COUNT + k)
            for i in range(mixture.count):
                work.theta[k, i] = (
                    parameters.free_centre(work.table[k]) + work.table[k].spread * work.theta[k, i]
                )
        _hand_out(mixture, work)
    paths, weights = mixture_kalman.kept(mixture, work.tree)
    for k in range(COUNT):
        mean = 0.0
        for i in range(len(paths)):
            mean += weights[i] * paths[i].theta[k]
        work.mean_theta[k] = work.table[k].value if work.table[k].held else mean
    unpack(c, work.mean_theta, work.now)


@kernel
def select(c: Record, state: Record, work: Record, tick: Tick) -> None:
    """Each path draws its next regime. If they were resampled for that, their θ are shrunk and jittered."""
    mixture = state.mixture
    mixture_kalman.select(mixture, work.tree, mixture_kalman.MIXTURE_KALMAN, tick.stream, tick.step)
    for i in range(mixture.count):
        if not math.fabs(mixture.log_weights[i]) < 1e-9:
            return
    for k in range(COUNT):
        for i in range(work.theta.shape[1]):
            work.theta[k, i] = mixture.paths[i % mixture.count].theta[k]
    parameters.unconstrain(work.table, work.theta)
    liu_west.measure(work.theta, work.jitter)
    liu_west.noise_to_floors(state, work)
    liu_west.jitter(work.theta, work.jitter, tick.stream, tick.step, PURPOSE)
    _hand_out(mixture, work)
