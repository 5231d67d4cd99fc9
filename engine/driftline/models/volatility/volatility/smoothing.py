"""Volatility in hindsight, over a whole series."""

from typing import TYPE_CHECKING

import numpy as np

from driftline.declare.smoothing import Clouds, Smoother, Trace, particle_smoother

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
