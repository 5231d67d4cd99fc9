"""The ℓ1 step. As in Wang's Algorithm 6 the spike-and-slab filter runs first; it gives the noise
scale, `loglik` and the changes, and the ℓ1 fit replaces its estimates of the trend."""

import math

from driftline.declare import BROKEN, Tick
from driftline.filters.mixture import annealing
from driftline.models.general.trend import spike_slab
from driftline.numerics.jit import Record, kernel

SHORTEST_WINDOW = 32
FARTHEST = 1e4  # noise deviations; a reading this far from the fit starts a new window


@kernel
def step(c: Record, state: Record, work: Record, reading: Record, tick: Tick, out: Record) -> int:
    """argmin Σ(value − regressor·trend)²/2 + penalty·σ·Σ|order-th difference of trend|."""
    feed, window, noise = state.feed, state.window, state.feed.noise
    status = spike_slab.step(c, state, work, reading, tick, out)
    if status == BROKEN or math.isnan(out.trend):
        return status
    cue, size = work.cue[0], math.sqrt(feed.power)
    seen = not math.isnan(cue.y)
    annealing.push(window, work.annealing, cue.y if seen else 0.0, cue.x if seen else 0.0, cue.dt)
    error = abs(cue.y - window.end[0])
    if cue.slot == 0 or (cue.scored and not feed.regressed and error > FARTHEST * noise):
        annealing.start(window, cue.y / cue.x, out.slope, 1 / size**2)
        annealing.push(window, work.annealing, cue.y, cue.x, 0.0)
    if seen and feed.noise > 0:
        annealing.solve(window, work.annealing, feed.noise, c.penalty * size, c.rungs, tick.stream, tick.step)
    newest, past = window.rows[window.count - 1], window.count - len(state.times)
    if not math.isfinite(newest.fit):
        return BROKEN
    if feed.noise > 0:
        out.trend, out.slope = newest.fit, window.end[min(1, len(window.end) - 1)] * (len(window.end) > 1)
        out.trend_sd = newest.sd if seen else out.trend_sd
        if past >= 0:
            out.delayed_trend, out.delayed_trend_sd = window.rows[past].fit, window.rows[past].sd
    return status
