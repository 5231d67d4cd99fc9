"""The one particle filter. A model gives its `Equations`, and a learner decides where θ comes from.

    resample if the weights are uneven    ∝ w, or ∝ w·ĝ with a look-ahead (Pitt and Shephard 1999)
    move                                  x ~ f(· | x, θ)
    score and weigh                       w ← w·g(y | x, θ)      (Gordon, Salmond and Smith 1993)
    publish

The state has a `cloud` from `smc.cloud`, and the work one from `smc.workspace`. `learning.liu_west`
and `learning.sufficient` each wrap `advance` into a whole step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from driftline.filters.particle import smc
from driftline.numerics.jit import Record, inline_kernel
from driftline.numerics.matrices import fill
from driftline.numerics.random import uniform

# Every part of a step is a kernel of (c, state, work, theta, y, tick, out) that loops over all the
# particles. theta is (k, n), or a tuple (k,) for all. y is the reading in the model's own form.
Part = Callable[..., Any]


@inline_kernel
def nothing(c: Record, state: Record, work: Record, theta: Any, y: Any, tick: Any, out: Record) -> bool:
    return False


@dataclass(frozen=True)
class Equations:
    particles: Callable[..., tuple[Any, ...]]  # (state, work) → the arrays to resample, each (n,) or (k, n)
    move: Part
    # Writes log g into work.cloud.score, and returns the constant that it left out. For a missing
    # reading it writes zeros and returns NaN, which leaves out.loglik alone.
    score: Part
    publish: Part  # has the new weights in work.cloud.weights
    start: Part = nothing  # draws the first particles, when tick.first
    prepare: Part = nothing  # runs before all else, the learner included
    look_ahead: Part = nothing  # may write a guess at log g into work.cloud.score; says whether it did
    moves_last: bool = False  # fully adapted order: weigh, resample, and then move given the reading
    purposes: int = 2**20  # the model's random draws have purposes from 1 to below this; the learner's follow


def advance(model: Equations, renew: Part = nothing, report: Part = nothing) -> Part:
    """One reading. `renew` follows each resampling, and `report` publishes θ just before the model does."""
    start, particles, look_ahead, move = model.start, model.particles, model.look_ahead, model.move
    score, publish, moves_last = model.score, model.publish, model.moves_last

    @inline_kernel
    def propagate(c: Record, state: Record, work: Record, theta: Any, y: Any, tick: Any, out: Record) -> None:
        guessed = look_ahead(c, state, work, theta, y, tick, out)
        if smc.select(state.cloud, work.cloud, uniform(tick.stream, tick.step, work.cloud.purpose), guessed):
            smc.follow(particles(state, work), work.cloud)
            renew(c, state, work, theta, y, tick, out)
            if moves_last:
                fill(work.cloud.weights, 1 / len(work.cloud.weights))
        move(c, state, work, theta, y, tick, out)

    @inline_kernel
    def step(c: Record, state: Record, work: Record, theta: Any, y: Any, tick: Any, out: Record) -> None:
        if tick.first:
            smc.equalise(state.cloud)
            start(c, state, work, theta, y, tick, out)
        if not moves_last:
            propagate(c, state, work, theta, y, tick, out)
        constant = score(c, state, work, theta, y, tick, out)
        loglik = smc.weigh(state.cloud, work.cloud) + constant
        if not math.isnan(constant):
            out.loglik = loglik
        report(c, state, work, theta, y, tick, out)
        publish(c, state, work, theta, y, tick, out)
        if moves_last:
            propagate(c, state, work, theta, y, tick, out)

    return step
