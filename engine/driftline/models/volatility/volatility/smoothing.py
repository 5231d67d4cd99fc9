"""Volatility in hindsight: over a whole series, and at a fixed lag."""

from typing import TYPE_CHECKING

import numpy as np

from driftline.declare import Kernel, Tick
from driftline.declare.lag import with_lag
from driftline.declare.smoothing import Clouds, Smoother, Trace, particle_smoother
from driftline.filters.particle import fixed_lag
from driftline.numerics.elementary import HALF, exp32
from driftline.numerics.jit import Record, inline_kernel, kernel

if TYPE_CHECKING:
    from driftline.models.volatility.volatility import Volatility


def smoother(model: "Volatility") -> Smoother:
    """Over dt steps, h' ~ N(μ + φ^dt·(h − μ) + tied·shock, variance − tied²), as `dynamics.move` draws it."""
    phi, sigma, rho = model.persistence, model.vol_of_vol, model.rho * model.leverage

    def clouds(trace: Trace) -> Clouds:
        h, feed = trace.states["h"], trace.states["feed"]
        started = feed["running"] > 0
        usual = model.long_run_volatility**2 if model.long_run_volatility else feed["mean_square"]
        mu = np.log(np.where(started, usual, 1.0))
        decay = phi**trace.spans
        spread = sigma * np.sqrt((1 - decay**2) / (1 - phi**2))
        tied = rho * np.minimum(spread, sigma * decay / phi)
        intercept, slope, pull = np.array([mu * (1 - decay), decay, tied], np.float32)[:, :, None]
        centres = intercept + slope * h + pull * trace.states["shock"]
        sds = np.where(started, np.sqrt(spread**2 - tied**2), np.inf)
        values = np.where(started[:, None], np.exp(h / 2), np.nan)
        log_weights = trace.states["cloud"]["log_weights"]
        return Clouds(log_weights, h[:, None], centres[:, None], sds[:, None, None], values[:, None])

    return particle_smoother(["volatility"], clouds)


def lagged(live: Kernel, model: "Volatility") -> Kernel:
    return with_lag(live, model.lag, _look_back, fixed_lag.ring(model.particles, model.lag), before=_watch)


@inline_kernel
def _watch(work: Record) -> None:
    fixed_lag.watch(work.cloud)


@kernel
def _look_back(c: Record, state: Record, work: Record, tick: Tick, out: Record) -> None:
    if state.feed.running:
        values = state.lag.values[fixed_lag.follow(state.lag, work.cloud)]
        for i in range(len(values)):
            values[i] = exp32(HALF * state.h[i])
        out.delayed_volatility, out.delayed_volatility_sd = fixed_lag.oldest(state.lag, work.cloud)
